"""σ_e of a small trusted catalogue, with the shape of its tails integrated out.

A narrow core with heavy tails can fit such rows as well as a wide core with lighter ones. The
likelihood is then flat over a factor of three in σ_e, with ripples, and the curvature at the fit's
point sees one ripple. So it is mapped on a grid, given the foreground from all other sources.
"""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from ppl_faraday._types import Floats
from ppl_faraday.models.noise import Classes, Law
from ppl_faraday.models.sources import Rows

#: More sources than this tell the core from the tails, and the curvature serves.
_MOST_SOURCES = 2000

#: The changes of log σ_e and of the log degrees of freedom that are tried, and that a spline gives.
_TRIED, _FINE = (np.linspace(-2, 2, 25), np.linspace(-2, 2, 13)), np.linspace(-2, 2, 401)


def over_tails(rows: Rows, laws: Law, mean: Floats, variance: Floats) -> Floats:
    """The draws of `laws.log_sigma_e`, made anew for each small catalogue of trusted rows.

    Args:
        mean, variance: the foreground at each source, as the other sources predict it.
    """
    found, (group, error, _) = laws.log_sigma_e.copy(), rows.described(rows.leader)
    residual, sizes = rows.rm[rows.leader] - mean, np.bincount(group, minlength=found.shape[1])
    trusted = np.bincount(rows.group, ~rows.trusted, len(sizes)) == 0
    for own in np.flatnonzero(trusted & (sizes > 0) & (sizes <= _MOST_SOURCES)):
        chosen = group == own
        share = _marginal(laws, int(own), residual[chosen], (variance + error**2)[chosen])
        ranks = (np.argsort(np.argsort(found[:, own])) + 0.5) / len(found)
        found[:, own] = found[:, own].mean() + np.interp(ranks, np.cumsum(share) - share / 2, _FINE)
    return found


def _marginal(laws: Law, group: int, residual: Floats, variance: Floats) -> Floats:
    """The probability of each `_FINE` change. The prior is the law of an unseen catalogue."""
    centre, grid = Law.of_table(laws.table()[:, group].mean(axis=0)), []
    dofs = centre.log_dof + _TRIED[1]
    for width in centre.log_sigma_e + _TRIED[0]:
        law = centre._replace(log_sigma_e=np.full(len(dofs), width), log_dof=dofs)
        classes = Classes(*(x[..., None] for x in law.extragalactic(slice(None), True)))
        rows = classes.widened(variance).log_density(residual)
        prior = _log_prior(width, laws.log_sigma_e) + _log_prior(dofs, laws.log_dof)
        grid.append(rows.sum(axis=1) + prior)
    fine = RectBivariateSpline(*_TRIED, grid)(_FINE, _FINE)
    share = np.exp(fine - fine.max()).sum(axis=1)
    return share / share.sum()


def _log_prior(values: Floats, draws: Floats) -> Floats:
    return -0.5 * ((values - draws[:, -1].mean()) / draws[:, -1].std()) ** 2
