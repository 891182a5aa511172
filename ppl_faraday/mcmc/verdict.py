"""Where a fit's approximation holds, in words."""

from typing import Any

import numpy as np

#: It holds where estimates move by less than this many posterior standard deviations (rms) ...
MAX_SHIFT = 0.5
#: ... and the median width changes by less than this fraction.
MAX_WIDTH_CHANGE = 0.1

#: The width of a single parameter is known less well than a median, so it may change by this.
MAX_PARAMETER_WIDTH_CHANGE = 0.25

_EMPIRICAL, _VARIATIONAL = "empirical Bayes", "the variational fit"
_MISFIT = 4  # standard deviations of the replicates


def _finding(topic: str, holds: bool, text: str, method: str = _EMPIRICAL) -> dict[str, Any]:
    opening = f"{topic}: {method} {'holds' if holds else 'does not hold'}."
    return {"topic": topic, "holds": bool(holds), "text": f"{opening} {text}"}


def _remark(topic: str, text: str) -> dict[str, Any]:
    return {"topic": topic, "holds": None, "text": f"{topic}: {text}"}


def _cautions(summary: dict[str, Any]) -> list[dict[str, Any]]:
    text = "the chains fail their diagnostics, so what follows is provisional."
    return [_remark("Caution", text)] if summary["diagnostics"]["warnings"] else []


def verdict(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """One finding for each part of a comparison. `holds` is None where nothing is judged."""
    findings = _cautions(summary)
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


def full_verdict(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The same for the multiscale model."""
    findings = [*_cautions(summary), _full_sigma_e(summary["sigma_e"])]
    findings.append(_parameters("Bands' levels", summary["bands"]))
    if len(summary["catalogs"]) > 1:
        findings.append(_parameters("Catalogues' sigma_e", summary["catalogs"]))
    parts = {"Map": summary["map"], "Foreground at the sources": summary["phi_g"]}
    parts |= {f"phi_e of {kind.upper()} rows": own for kind, own in summary["phi_e"].items()}
    findings += [_estimates(topic, numbers, _VARIATIONAL) for topic, numbers in parts.items()]
    text = (
        "of {rows:,} sources, each predicted from earlier ones, {within_68:.0%} lie within their "
        "68% interval and {within_95:.0%} within their 95% one."
    )
    return [*findings, _remark("Model check", text.format(**summary["predictive"]))]


def _full_sigma_e(numbers: dict[str, Any] | None) -> dict[str, Any]:
    if numbers is None:
        return _sigma_e(None)
    text = (
        "NUTS gives {nuts[median]:.2f} rad/m2 (68%: {nuts[low]:.2f} to {nuts[high]:.2f}), and the "
        "fit {fit:.2f} ({fit_interval[0]:.2f} to {fit_interval[1]:.2f})."
    )
    if numbers["is_upper_limit"]:
        text = "NUTS gives a 95% upper limit of {nuts[limit]:.2f} rad/m2, and the fit {fit:.2f}."
    shift, ratio, text = abs(numbers["shift"]), numbers["width_ratio"], text.format(**numbers)
    return _judged("sigma_e", shift, ratio, MAX_PARAMETER_WIDTH_CHANGE, text, _VARIATIONAL)


def _parameters(topic: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    shift = np.sqrt(np.mean([row["shift"] ** 2 for row in rows]))
    low, ratio, high = np.quantile([row["width_ratio"] for row in rows], [0, 0.5, 1])
    text = (
        f"They move by {shift:.2f} sigma rms, and NUTS's error bars are {ratio:.2f} times as wide "
        f"({low:.2f} to {high:.2f})."
    )
    return _judged(topic, shift, ratio, MAX_PARAMETER_WIDTH_CHANGE, text, _VARIATIONAL)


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


def _estimates(topic: str, numbers: dict[str, float], method: str = _EMPIRICAL) -> dict[str, Any]:
    text = (
        "The means move by {shift_rms:.2f} sigma rms, and NUTS's error bars are {width_ratio:.2f} "
        "times as wide ({width_ratio_5:.2f} to {width_ratio_95:.2f} for nine in ten)."
    ).format(**numbers)
    shift, ratio = numbers["shift_rms"], numbers["width_ratio"]
    return _judged(topic, shift, ratio, MAX_WIDTH_CHANGE, text, method)


def _judged(
    topic: str, shift: float, ratio: float, most_change: float, text: str, method: str
) -> dict[str, Any]:
    steady, same_width = shift < MAX_SHIFT, abs(ratio - 1) < most_change
    finding = _finding(topic, steady and same_width, text, method)
    if steady and not same_width:
        fault = "narrow" if ratio > 1 else "wide"
        finding["text"] = (
            f"{topic}: {method} holds for the means, but its error bars are too {fault}. {text}"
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
