"""Comparing two runs of a sampler."""

import xarray as xr

from ppl_faraday.mcmc.arviz_compat import groups_of


def same_draws(one, other):
    for name, group in groups_of(one).items():
        xr.testing.assert_equal(group, groups_of(other)[name])
