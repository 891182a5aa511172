"""The loss that SVI minimises."""

import jax
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Trace_ELBO
from processes import output_of

from ppl_faraday.multiscale.guide import _OrderedELBO


def test_the_loss_and_its_gradient_are_those_of_numpyro():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 0.5), obs=y)

    def guide(y):
        numpyro.sample("x", dist.Normal(numpyro.param("mean", 0.0), 0.3))

    def at(elbo):
        loss = jax.value_and_grad(elbo.loss, argnums=1)
        value, gradient = loss(jax.random.key(1), {"mean": 0.7}, model, guide, 2.0)
        return float(value), float(gradient["mean"])

    assert at(_OrderedELBO()) == pytest.approx(at(Trace_ELBO()), rel=1e-5)


def test_the_loss_is_the_same_program_in_every_process():
    code = """
        import jax, numpyro, numpyro.distributions as dist
        from ppl_faraday.multiscale.guide import _OrderedELBO
        def model():
            for name in "abcdefgh":
                numpyro.sample(name, dist.Normal())
        print(jax.make_jaxpr(lambda k: _OrderedELBO().loss(k, {}, model, model))(jax.random.key(0)))
        """
    assert output_of(code, PYTHONHASHSEED="1") == output_of(code, PYTHONHASHSEED="2")
