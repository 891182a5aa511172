"""Where the empirical-Bayes approximation holds, in words."""

from typing import Any

import numpy as np

#: It holds where estimates move by less than this many posterior standard deviations (rms) ...
MAX_SHIFT = 0.5
#: ... and the median width changes by less than this fraction.
MAX_WIDTH_CHANGE = 0.1

_MISFIT = 4  # standard deviations of the replicates


def _finding(topic: str, holds: bool, text: str) -> dict[str, Any]:
    opening = f"{topic}: empirical Bayes {'holds' if holds else 'does not hold'}."
    return {"topic": topic, "holds": bool(holds), "text": f"{opening} {text}"}


def _remark(topic: str, text: str) -> dict[str, Any]:
    return {"topic": topic, "holds": None, "text": f"{topic}: {text}"}


def verdict(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """One finding for each part of a comparison. `holds` is None where nothing is judged."""
    findings = []
    if summary["diagnostics"]["warnings"]:
        text = "the chains fail their diagnostics, so what follows is provisional."
        findings.append(_remark("Caution", text))
    if not summary["empirical_bayes_converged"]:
        text = "empirical Bayes did not settle on the reduced map. Try a lower --lmax."
        findings.append(_remark("Caution", text))
    findings += [_sigma_e(summary["sigma_e"]), _spectrum(summary["spectrum"])]
    findings.append(_estimates(f"Map at l <= {summary['lmax']}", summary["map"]))
    for kind, numbers in summary["phi_e"].items():
        findings.append(_estimates(f"phi_e of {kind.upper()} rows", numbers))
    findings.append(_eta(summary))
    for kind, numbers in summary["predictive"].items():
        findings += _misfit(kind, numbers)
    return findings


def _sigma_e(numbers: dict[str, Any] | None) -> dict[str, Any]:
    if numbers is None:
        return _remark("sigma_e", "no row is VIP, so both methods hold it at the fit's value.")
    text = (
        "NUTS gives {nuts[mean]:.2f} +/- {nuts[std]:.2f} rad/m2, and the like-for-like point "
        "estimate {empirical_bayes:.2f}. The full-resolution fit gives {full_fit:.2f}"
    ).format(**numbers)
    if (distance := abs(numbers["full_fit_shift"])) > 1:
        text += f", {distance:.1f} sigma away"
        if abs(numbers["full_fit_vip_only"] - numbers["full_fit"]) > numbers["nuts"]["std"]:
            text += f", and {numbers['full_fit_vip_only']:.2f} without the paper's SIP term"
    return _finding("sigma_e", abs(numbers["shift"]) < MAX_SHIFT, f"{text}.")


def _spectrum(rows: list[dict[str, Any]]) -> dict[str, Any]:
    shift = np.sqrt(np.mean([row["shift"] ** 2 for row in rows]))
    inside = sum(row["low"] <= row["empirical_bayes"] <= row["high"] for row in rows)
    text = (
        f"log C_l moves by {shift:.2f} sigma rms, and {inside} of {len(rows)} point estimates lie "
        f"in the 68% band. They omit an uncertainty of {rows[0]['log_std']:.2f} in log C_1 and "
        f"{rows[-1]['log_std']:.2f} in log C_{rows[-1]['ell']}."
    )
    return _finding("Spectrum", shift < MAX_SHIFT, text)


def _estimates(topic: str, numbers: dict[str, float]) -> dict[str, Any]:
    steady = numbers["shift_rms"] < MAX_SHIFT
    text = (
        "The means move by {shift_rms:.2f} sigma rms, and NUTS's error bars are {width_ratio:.2f} "
        "times as wide ({width_ratio_5:.2f} to {width_ratio_95:.2f} for nine in ten)."
    ).format(**numbers)
    same_width = abs(numbers["width_ratio"] - 1) < MAX_WIDTH_CHANGE
    finding = _finding(topic, steady and same_width, text)
    if steady and not same_width:
        fault = "narrow" if numbers["width_ratio"] > 1 else "wide"
        finding["text"] = (
            f"{topic}: empirical Bayes holds for the means, but its error bars are too {fault}. "
            + text
        )
    return finding


def _eta(summary: dict[str, Any]) -> dict[str, Any]:
    if (numbers := summary["eta"]) is None:
        learned = "sip" in summary["phi_e"]
        why = "both methods keep the learned variances" if learned else "there is no SIP row"
        return _remark("eta_i", f"not compared, as {why}.")
    text = (
        f"a row's geometric mean is typically {numbers['ratio']:.2f} times its point estimate, "
        f"and uncertain by a factor of {np.exp(numbers['nuts_log_std']):.1f}. One RM cannot fix "
        "its own variance: read eta_i as a weight, not a measurement."
    )
    return _remark("eta_i", text)


def _misfit(kind: str, numbers: dict[str, float]) -> list[dict[str, Any]]:
    """A remark if the model, by either method, does not reproduce the residuals."""
    excess = {name: numbers[name] - numbers[f"{name}_replicated"] for name in ("width", "tail")}
    spread = {name: numbers[f"{name}_replicated_std"] for name in excess}
    spread["tail"] = max(spread["tail"], 1 / numbers["rows"])
    if all(abs(excess[name]) < _MISFIT * spread[name] for name in excess):
        return []
    text = (
        "{kind} residuals have a core width of {width:.2f} and {tail:.1%} in the tails, but "
        "replicated data {width_replicated:.2f} and {tail_replicated:.1%}. Both methods share "
        "this misfit"
    ).format(kind=kind.upper(), **numbers)
    option = "--extragalactic student" if kind == "vip" else "--model multiscale"
    return [_remark("Model check", f"{text}; compare fits with and without {option}.")]
