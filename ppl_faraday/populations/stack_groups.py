"""What a stack adds to the datasets of a population's posterior.nc."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import t as student

from ppl_faraday._types import Floats
from ppl_faraday.populations import usual_estimate
from ppl_faraday.populations.sample import Sample
from ppl_faraday.populations.surroundings import Places, Surroundings

_DOF = 5  # of the Student's t by which objects are ranked


def stack_groups(
    groups: dict[str, xr.Dataset],
    sample: Sample,
    around: Surroundings,
    places: Places,
    residual: Floats,
    error: Floats,
    seed: int,
) -> dict[str, xr.Dataset]:
    """`posterior` and `sources` with a stack's own variables, and `usual` and `objects`.

    Args:
        residual, error: each source's, with the foreground of the rows that are near no object.
    """
    back, names = np.argsort(sample.place), sample.groups.names
    assert sample.objects is not None
    columns = around.columns(places) | {"rrm": residual, "rrm_err": error}
    columns["object_row"] = np.where(places.object >= 0, around.objects.row[places.object], -1)
    sources = groups["sources"].assign({k: ("source", x[back]) for k, x in columns.items()})

    # An object at the redshift z adds its own excess variance over (1 + z)⁴ to the observed one.
    posterior, dilution = groups["posterior"], (1 + around.objects.redshift[sample.objects]) ** -4
    in_bins = [dilution[sample.groups.of_row == index] for index in range(sample.control)]
    if not any(np.isnan(values).all() for values in in_bins):
        mean = xr.DataArray([np.nanmean(values) for values in in_bins], dims="compared")
        posterior = posterior.assign(excess_variance_rest=posterior["excess_variance"] / mean)

    variances = usual_estimate.bootstrap(
        residual, error, sample.groups.of_row, sample.objects, seed
    )
    usual = {
        "variance": ("group", variances[:, 0]),
        "resampled": (("group", "resample"), variances[:, 1:]),
    }
    widths = posterior["group_sigma_e"].median(["chain", "draw"]).values
    return {
        "posterior": posterior,
        "sources": sources,
        "usual": xr.Dataset(usual, {"group": names}),
        "objects": _objects(around, sample, _support(residual, error, widths, sample)),
    }


def _support(residual: Floats, error: Floats, widths: Floats, sample: Sample) -> Floats:
    """How much more probable each residual is with its bin's σ_e than with the control's.

    It is the log ratio of two densities of Student's t, whose scales are √(σ_e² + error²).
    """
    own, control = (np.hypot(error, widths[group]) for group in (sample.groups.of_row, -1))
    return student.logpdf(residual, _DOF, 0, own) - student.logpdf(residual, _DOF, 0, control)


def _objects(around: Surroundings, sample: Sample, support: Floats) -> xr.Dataset:
    """Every usable object, with the number of its sources in the bins and their summed support."""
    assert sample.objects is not None
    objects, near = around.objects, sample.objects >= 0
    columns: dict[str, Any] = {
        **{name: getattr(objects, name) for name in ("name", "l", "b", "redshift")},
        "last_edge": np.degrees(objects.unit * around.edges[-1]),
        "n": np.bincount(sample.objects[near], minlength=len(objects)),
        "support": np.bincount(sample.objects[near], support[near], len(objects)),
    }
    variables = {name: ("object_row", values) for name, values in columns.items()}
    variables["left_out"] = "reason", np.array([*objects.left_out.values()], int)
    reasons = np.array([*objects.left_out], str)
    return xr.Dataset(variables, {"object_row": objects.row, "reason": reasons})


def null_group(
    sample: Sample,
    around: Surroundings,
    redshift: Floats,
    residual: Floats,
    error: Floats,
    turns: int,
) -> xr.Dataset:
    """The usual excess variance of each bin at each turn of the objects. Turn 0 is the real one.

    Args:
        residual, error: each source's, from a foreground that knows nothing of the objects.
            Only then are the real objects one turn like any other.
    """
    rows = sample.rows
    excess, sizes = usual_estimate.turned(
        around, (rows.l, rows.b, redshift), residual, error, turns
    )
    dims, labels = ("turn", "compared"), {"compared": sample.groups.names[:-1]}
    return xr.Dataset({"excess_variance": (dims, excess), "n": (dims, sizes)}, labels)
