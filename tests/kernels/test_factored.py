"""Factored mixtures and their compiled loop, against the arrays that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ppl_faraday.kernels.factored import FactoredMixture, Term
from ppl_faraday.kernels.jax_runtime import double_precision

ROWS, KINDS = 60, 3


def random_mixture(rng, classes, kind):
    """One whose variances span twelve decades, and whose classes have means of their own."""
    log_weight = np.log(rng.dirichlet(np.ones(classes), KINDS).T)
    variance_terms = (
        Term(10 ** rng.uniform(-1, 3, (classes, KINDS)), 10 ** rng.uniform(-3, 2, ROWS)),
        Term(10 ** rng.uniform(-9, 7, (classes, 1)), 1.0),
    )
    mean_terms = (Term(rng.normal(size=(classes, KINDS)), rng.normal(size=ROWS)),)
    return FactoredMixture(kind, log_weight, variance_terms, mean_terms)


def case(seed, classes):
    """Two mixtures, a Gaussian's variance, the rows' steps, and values with wild outliers."""
    rng = np.random.default_rng(seed)
    kind = rng.integers(KINDS, size=ROWS)
    mixtures = random_mixture(rng, classes, kind), random_mixture(rng, 3, kind)
    value = rng.normal(size=ROWS) * 10 ** rng.uniform(-1, 3.5, ROWS)
    return mixtures, rng.uniform(0.1, 9, ROWS), 650.0 * (rng.random(ROWS) < 0.5), value


def averages(one, noise, variance, step, value, xp=np):
    law = one.plus(noise, xp).widened(variance, 0.3 * variance).with_branches(step, xp)
    return xp.stack(law.averages(value, xp))


@pytest.mark.parametrize("classes", [1, 4, 7, 19])
@pytest.mark.parametrize("seed", range(3))
def test_the_loop_gives_the_sums_of_the_expanded_classes(seed, classes):
    mixtures, *rest = case(seed, classes)
    dense = averages(*(mixture.expanded() for mixture in mixtures), *rest)
    np.testing.assert_allclose(averages(*mixtures, *rest), dense, rtol=1e-9)


@pytest.mark.parametrize("classes", [1, 7, 19])
def test_the_adjoint_is_the_automatic_gradient_of_those_sums(classes):
    mixtures, variance, step, value = case(0, classes)
    kind, weights = mixtures[0].kind, np.random.default_rng(1).normal(size=(4, ROWS))

    def total(tables, variance, value, expanded):
        both = [FactoredMixture(kind, *parts) for parts in tables]
        if expanded:
            both = [mixture.expanded(jnp) for mixture in both]
        return jnp.sum(weights * averages(*both, variance, step, value, jnp))

    gradient = jax.jit(jax.grad(total, (0, 1, 2)), static_argnums=3)
    tables = [tuple(mixture[1:]) for mixture in mixtures]
    with double_precision():
        ours, exact = (jax.tree.leaves(gradient(tables, variance, value, x)) for x in (False, True))
    for found, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9 * np.abs(expected).max())


def test_a_value_that_is_no_number_gives_no_density():
    (mixture, _), *_, value = case(0, 4)
    value[7] = np.nan
    assert np.isnan(mixture.log_density(value)).tolist() == np.isnan(value).tolist()
