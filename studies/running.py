"""Chains that are not saved, for the studies that make their own targets."""

from ppl_faraday.mcmc import nuts
from ppl_faraday.mcmc.chains import Workers, extend, join


def run_chains(target, tuning, chains, draws, advance=nuts.advance):
    """The `draws` transitions after warm-up of some new chains."""
    pieces = {number: [] for number in range(chains)}
    length = extend(target, tuning, pieces, tuning.warmup + draws, Workers(), advance)
    return join(list(pieces.values()), slice(tuning.warmup, length))
