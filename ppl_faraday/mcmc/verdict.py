"""The verdict of a comparison with MCMC: where a fit's approximation holds, in words.

It reads nothing but the comparison's summary, whose shifts and width ratios are defined in
`mcmc.comparison`.
"""

from typing import Any

import numpy as np

#: The approximation holds where estimates move by less than this many posterior standard
#: deviations (rms) ...
MAX_SHIFT = 0.5
#: ... and the median width changes by less than this fraction.
MAX_WIDTH_CHANGE = 0.1

#: The width of a single parameter is known less well than a median, so it may change by this.
MAX_PARAMETER_WIDTH_CHANGE = 0.25

#: The words for the paper's two kinds of row, whose abbreviations are keys of the summary.
ROW_KINDS = {"vip": "trusted", "sip": "untrusted"}

_EMPIRICAL, _VARIATIONAL = "empirical Bayes", "the variational fit"

#: A `topic`, whether the approximation `holds` there (None for a mere remark), and the `text`.
Finding = dict[str, Any]


def method_of(summary: dict[str, Any]) -> str:
    """The name of the approximation that a comparison sets beside MCMC."""
    return _VARIATIONAL if summary.get("full") else _EMPIRICAL


def verdict(summary: dict[str, Any]) -> list[Finding]:
    """One finding for each part of the model that a comparison's `summary` holds."""
    method = method_of(summary)
    findings = [*_cautions(summary), _sigma_e(summary["sigma_e"], method)]
    if "spectrum" in summary:
        findings.append(_spectrum(summary["spectrum"]))
    if "bands" in summary:
        findings.append(_parameters("Bands' levels", summary["bands"]))
    if len(summary.get("catalogs", ())) > 1:
        findings.append(_parameters("Catalogues' sigma_e", summary["catalogs"]))
    map_topic = f"Map at l <= {summary['lmax']}" if "lmax" in summary else "Map"
    findings.append(_estimates(map_topic, summary["map"], method))
    if "phi_g" in summary:
        findings.append(_estimates("Foreground at the sources", summary["phi_g"], method))
    for kind, numbers in summary["phi_e"].items():
        findings.append(_estimates(f"phi_e of {ROW_KINDS[kind]} rows", numbers, method))
    if "eta" in summary:
        findings.append(_eta(summary))
    return findings + _model_checks(summary["predictive"])


def _cautions(summary: dict[str, Any]) -> list[Finding]:
    """The reasons to distrust the comparison itself."""
    texts = []
    if summary["diagnostics"]["warnings"]:
        texts.append("the chains fail their diagnostics, so what follows is provisional.")
    if not summary.get("empirical_bayes_converged", True):
        texts.append(
            "empirical Bayes did not settle on the reduced map, so the comparison is provisional. "
            "Try a lower --lmax."
        )
    return [_remark("Caution", text) for text in texts]


def _sigma_e(numbers: dict[str, Any] | None, method: str) -> Finding:
    if numbers is None:
        return _remark("sigma_e", "no row is trusted, so both methods hold it at the fit's value.")
    return _point_sigma_e(numbers) if method == _EMPIRICAL else _variational_sigma_e(numbers)


def _point_sigma_e(numbers: dict[str, Any]) -> Finding:
    """Judge empirical Bayes by its shift alone, and say if the full-resolution fit lies far off."""
    text = (
        "MCMC gives {nuts[mean]:.2f} +/- {nuts[std]:.2f} rad/m2, and the like-for-like point "
        "estimate {empirical_bayes:.2f}. The full-resolution fit gives {full_fit:.2f}"
    ).format(**numbers)
    if (distance := abs(numbers["full_fit_shift"])) > 1:
        text += f", {distance:.1f} sigma away"
        if abs(numbers["full_fit_vip_only"] - numbers["full_fit"]) > numbers["nuts"]["std"]:
            text += f", and {numbers['full_fit_vip_only']:.2f} from the trusted rows alone"
    return _finding("sigma_e", abs(numbers["shift"]) < MAX_SHIFT, f"{text}.")


def _variational_sigma_e(numbers: dict[str, Any]) -> Finding:
    """Judge the variational fit by its shift and its width, or by its upper limit."""
    text = (
        "MCMC gives {nuts[median]:.2f} rad/m2 (68%: {nuts[low]:.2f} to {nuts[high]:.2f}), and the "
        "fit {fit:.2f} ({fit_interval[0]:.2f} to {fit_interval[1]:.2f})."
    )
    if numbers["is_upper_limit"]:
        text = "MCMC gives a 95% upper limit of {nuts[limit]:.2f} rad/m2, and the fit {fit:.2f}."
    shift, ratio, text = abs(numbers["shift"]), numbers["width_ratio"], text.format(**numbers)
    return _judged("sigma_e", shift, ratio, MAX_PARAMETER_WIDTH_CHANGE, text, _VARIATIONAL)


def _spectrum(rows: list[dict[str, Any]]) -> Finding:
    """Judge the point estimates of C_l by their rms shift in log C_l."""
    shift = np.sqrt(np.mean([row["shift"] ** 2 for row in rows]))
    inside = sum(row["low"] <= row["empirical_bayes"] <= row["high"] for row in rows)
    text = (
        f"log C_l moves by {shift:.2f} sigma rms, and {inside} of {len(rows)} point estimates lie "
        f"in the 68% band. They omit an uncertainty of {rows[0]['log_std']:.2f} in log C_1 and "
        f"{rows[-1]['log_std']:.2f} in log C_{rows[-1]['ell']}."
    )
    return _finding("Spectrum", shift < MAX_SHIFT, text)


def _parameters(topic: str, rows: list[dict[str, Any]]) -> Finding:
    """Judge a few parameters of one kind by their rms shift and median width ratio."""
    shift = np.sqrt(np.mean([row["shift"] ** 2 for row in rows]))
    low, ratio, high = np.quantile([row["width_ratio"] for row in rows], [0, 0.5, 1])
    text = (
        f"They move by {shift:.2f} sigma rms, and MCMC's error bars are {ratio:.2f} times as wide "
        f"({low:.2f} to {high:.2f})."
    )
    return _judged(topic, shift, ratio, MAX_PARAMETER_WIDTH_CHANGE, text, _VARIATIONAL)


def _estimates(topic: str, numbers: dict[str, float], method: str) -> Finding:
    """Judge a map's pixels, or the sources, from their `PairedEstimates.describe`."""
    text = (
        "The means move by {shift_rms:.2f} sigma rms, and MCMC's error bars are {width_ratio:.2f} "
        "times as wide ({width_ratio_5:.2f} to {width_ratio_95:.2f} for nine in ten)."
    ).format(**numbers)
    shift, ratio = numbers["shift_rms"], numbers["width_ratio"]
    return _judged(topic, shift, ratio, MAX_WIDTH_CHANGE, text, method)


def _eta(summary: dict[str, Any]) -> Finding:
    """A remark on the η_i, which one RM each constrains too little for them to be judged."""
    if (numbers := summary["eta"]) is None:
        learned = "sip" in summary["phi_e"]
        why = "both methods keep the learned variances" if learned else "every row is trusted"
        return _remark("eta_i", f"not compared, as {why}.")
    text = (
        f"a row's geometric mean is typically {numbers['ratio']:.2f} times its point estimate, "
        f"and uncertain by a factor of {np.exp(numbers['nuts_log_std']):.1f}. One RM cannot fix "
        "its own variance: read eta_i as a weight, not a measurement."
    )
    return _remark("eta_i", text)


def _model_checks(predictive: dict[str, Any]) -> list[Finding]:
    """Remarks on the posterior-predictive check: its coverage, or any misfit by kind of row."""
    if "within_68" not in predictive:
        return [remark for kind, numbers in predictive.items() for remark in _misfit(kind, numbers)]
    text = (
        "of {rows:,} sources, each predicted from earlier ones, {within_68:.0%} lie within their "
        "68% interval and {within_95:.0%} within their 95% one."
    )
    return [_remark("Model check", text.format(**predictive))]


def _misfit(kind: str, numbers: dict[str, float]) -> list[Finding]:
    """A remark if the model, by either method, does not reproduce the residuals.

    That is so if their width or their tail is four standard deviations of the replicates from the
    replicates' mean. For the tail, that standard deviation is at least one row's share.
    """
    excess = {name: numbers[name] - numbers[f"{name}_replicated"] for name in ("width", "tail")}
    spread = {name: numbers[f"{name}_replicated_std"] for name in excess}
    spread["tail"] = max(spread["tail"], 1 / numbers["rows"])
    if all(abs(excess[name]) < 4 * spread[name] for name in excess):
        return []
    text = (
        "the scaled residuals of the {kind} rows have a core width of {width:.2f}, and {tail:.1%} "
        "of them lie in the tails. Data simulated from the model have {width_replicated:.2f} and "
        "{tail_replicated:.1%}. Both methods share this misfit"
    ).format(kind=ROW_KINDS[kind], **numbers)
    option = "--extragalactic student" if kind == "vip" else "--model multiscale"
    return [_remark("Model check", f"{text}; compare fits with and without {option}.")]


def _judged(
    topic: str, shift: float, ratio: float, most_change: float, text: str, method: str
) -> Finding:
    """The finding that `method` holds if shift < `MAX_SHIFT` and |ratio − 1| < `most_change`."""
    steady, same_width = shift < MAX_SHIFT, abs(ratio - 1) < most_change
    finding = _finding(topic, steady and same_width, text, method)
    if steady and not same_width:
        fault = "narrow" if ratio > 1 else "wide"
        finding["text"] = (
            f"{topic}: {method} holds for the means, but its error bars are too {fault}. {text}"
        )
    return finding


def _finding(topic: str, holds: bool, text: str, method: str = _EMPIRICAL) -> Finding:
    opening = f"{topic}: {method} {'holds' if holds else 'does not hold'}."
    return {"topic": topic, "holds": bool(holds), "text": f"{opening} {text}"}


def _remark(topic: str, text: str) -> Finding:
    return {"topic": topic, "holds": None, "text": f"{topic}: {text}"}
