"""The likelihood of the multiscale model, with the foreground, φ_e and the outliers integrated out.

In a fixed order of the sources, the density of their best rows y is Π p(y_i | y_1, …, y_{i−1}).
Vecchia (1988, JRSS B 50, 297) keeps only the nearest of those earlier sources in each factor.

`Likelihood` states this in plain JAX. `CompiledLikelihood` gives the same numbers from compiled
loops, many times faster, and NumPyro sees either through `RowDistribution`.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale import operations
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters

#: A mean and a variance at each source.
Moments = tuple[Any, Any]

# The problem's own module has to work without JAX, so it becomes a tree of arrays here.
jax.tree_util.register_dataclass(
    MultiscaleProblem, [f.name for f in fields(MultiscaleProblem) if f.name != "model"], ["model"]
)


class NormalMixture(dist.Distribution):
    """For each row, Σ_c w_c N(μ_c, v_c).

    Args:
        means: μ_c, of shape (classes, rows), or (1, rows) if the classes share it.
        classes: v_c and w_c.
    """

    support = dist.constraints.real
    pytree_data_fields = ("means", "classes")

    def __init__(self, means: Any, classes: ScaleMixture) -> None:
        self.means, self.classes = means, classes
        super().__init__(jnp.shape(means)[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw a class for each row, and then a value."""
        shape, (class_key, value_key) = sample_shape + self.batch_shape, jax.random.split(key)
        chosen = jax.random.categorical(class_key, self.classes.log_weight.T, shape=shape)
        mean, variance = (
            values[chosen, jnp.arange(shape[-1])]
            for values in jnp.broadcast_arrays(self.means, self.classes.variance)
        )
        return mean + jnp.sqrt(variance) * jax.random.normal(value_key, shape)

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of each row's value."""
        precision = 1 / self.classes.variance
        squares = (value[..., None, :] - self.means) ** 2
        exponent = self.classes.log_weight - 0.5 * precision * squares
        largest = jax.lax.stop_gradient(exponent.max(axis=-2, keepdims=True))
        total = jnp.sum(jnp.exp(exponent - largest) * jnp.sqrt(precision), axis=-2)
        return largest[..., 0, :] + jnp.log(total) - 0.5 * np.log(2 * np.pi)


def predict_foreground(
    graph: Graph,
    log_amplitude: Any,
    scatter: ScaleMixture,
    rm: Any,
    frozen: Moments,
    *,
    others: tuple[Any, Any] | None = None,
    compiled: bool,
) -> Moments:
    """The foreground's mean and variance at each target of the graph, given its neighbours.

    A source's RM is the foreground plus its `scatter`, which is not Gaussian. So as a neighbour it
    is replaced by the Gaussian measurement that matches the mixture's moments. The foreground is
    then kriged from those measurements.

    Args:
        log_amplitude: of every band at every point of the graph; shape (points, bands).
        scatter, rm: the distribution of φ_e plus noise, and the RMs, of the graph's first points.
        frozen: the foreground at those points, as earlier sources predict it. The moments are
            matched there. It is held fixed, since otherwise every term would depend on all
            earlier sources.
        others: the log variances and values of the remaining points, which are Gaussian already.
        compiled: whether the kriging is done by compiled loops, or in plain JAX.
    """
    variance, value = scatter.match_moments(rm, *frozen, jnp)
    log_variance = jnp.log(variance)
    if others is not None:
        log_variance, value = jnp.append(log_variance, others[0]), jnp.append(value, others[1])
    predict = vecchia.predict if compiled else vecchia.predict_plain
    return predict(graph, log_amplitude, log_variance, value)


def observed_rms(mean: Any, variance: Any, scatter: ScaleMixture) -> NormalMixture:
    """The distribution of RMs that are a Gaussian foreground N(m, s) plus their `scatter`.

    It is Σ_c w_c N(m, s + v_c), with the batch shape (rows,).
    """
    return NormalMixture(mean[None], scatter.widened(variance))


def repeat_given_best(
    depth_mean: Any, depth: ScaleMixture, best_rm: Any, best: ScaleMixture, repeat: ScaleMixture
) -> NormalMixture:
    """The distribution of a repeated measurement y₂ of a source, given its best one, y₁.

    Both measure the source's depth t = φ_g + φ_e. In class c, t has the prior N(m, v_c) and y₁ the
    noise variance n_c, so

        t | y₁, c ~ N(y₁ − a_c (y₁ − m), n_c (1 − a_c)),    a_c = n_c / (v_c + n_c).

    That mixture is convolved with the noise of y₂. Beside an unusual class of that noise, one
    Gaussian with the mixture's mean and variance stands in for it.

    Args:
        depth_mean, depth: m, and the prior of t about it.
        best_rm: y₁.
        best, repeat: the noise of y₁ and of y₂.

    Returns:
        A distribution with the batch shape (repeats,).
    """
    total, miss = depth.plus(best, jnp), best_rm - depth_mean
    noise = ScaleMixture(0 * depth.variance, depth.log_weight).plus(best, jnp).variance
    evidence = total.log_weight - 0.5 * (miss**2 / total.variance + jnp.log(total.variance))
    log_weight, share = jax.nn.log_softmax(evidence, axis=0), noise / total.variance
    means, variances = best_rm - share * miss, noise * (1 - share)
    mean = jnp.sum(jnp.exp(log_weight) * means, axis=0)
    variance = jnp.sum(jnp.exp(log_weight) * (variances + (means - mean) ** 2), axis=0)
    classes = ScaleMixture(
        jnp.concatenate([variances + repeat.variance[0], variance + repeat.variance[1:]]),
        jnp.concatenate([log_weight + repeat.log_weight[0], repeat.log_weight[1:]]),
    )
    return NormalMixture(jnp.concatenate([means, mean + 0 * repeat.variance[1:]]), classes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """The distributions of the rows, given the parameters. Nothing is computed until it is used."""

    problem: MultiscaleProblem
    parameters: Parameters

    def _extragalactic(self, rows: Any) -> ScaleMixture:
        group = self.problem.rows.group[rows]
        return self.parameters.noise.extragalactic(group, self.problem.heavy, jnp)

    def _noise(self, rows: Any) -> ScaleMixture:
        return self.parameters.noise.measurement(*self.problem.rows.noise_columns(rows), jnp)

    def _scatter(self, rows: Any) -> ScaleMixture:
        return self._extragalactic(rows).plus(self._noise(rows), jnp)

    @cached_property
    def foreground(self) -> Moments:
        """The foreground's mean and variance at each source, given its earlier neighbours."""
        problem, best = self.problem, self.problem.rows.best_row
        return predict_foreground(
            problem.graph,
            problem.features.log_amplitude(self.parameters.amplitudes, jnp),
            self._scatter(best),
            problem.rows.rm[best],
            (problem.frozen.mean, problem.frozen.variance),
            compiled=False,
        )

    def best_rows(self, sources: Any = slice(None)) -> NormalMixture:
        """The distribution of the best row of some sources, each given earlier sources."""
        mean, variance = self.foreground
        scatter = self._scatter(self.problem.rows.best_row[sources])
        return observed_rms(mean[sources], variance[sources], scatter)

    def repeated_rows(self) -> NormalMixture:
        """The distribution of every other row, given its source's best row."""
        rows, (mean, variance) = self.problem.rows, self.foreground
        source = rows.source[rows.repeats]
        best = rows.best_row[source]
        depth = self._extragalactic(best).widened(variance[source])
        return repeat_given_best(
            mean[source], depth, rows.rm[best], self._noise(best), self._noise(rows.repeats)
        )

    def log_density(self, rm: Any, *, repeats: bool) -> jax.Array:
        """The log density of each best row, or of each repeated one, were `rm` its value."""
        return (self.repeated_rows() if repeats else self.best_rows()).log_prob(rm)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompiledLikelihood(Likelihood):
    """The same by compiled loops on the CPU, with first derivatives in reverse mode only.

    XLA takes longer to compile the rows' mixtures than a small fit takes to run, and then holds
    dozens of arrays of every class and row. The loops look the classes up in one small table.
    """

    @cached_property
    def _table(self) -> jax.Array:
        return self.parameters.noise.class_table(self.problem.heavy, jnp)

    @cached_property
    def _best(self) -> Any:
        return self.problem.rows.measurements(self.problem.rows.best_row)

    @cached_property
    def _moments(self) -> jax.Array:
        amplitudes = self.parameters.amplitudes
        return operations.foreground(self.problem, self._best, amplitudes, self._table)

    @cached_property
    def foreground(self) -> Moments:
        """The foreground's mean and variance at each source, given its earlier neighbours."""
        return self._moments[:, 0], self._moments[:, 1]

    def log_density(self, rm: Any, *, repeats: bool) -> jax.Array:
        """The log density of each best row, or of each repeated one, were `rm` its value."""
        rows, table, best, moments = self.problem.rows, self._table, self._best, self._moments

        def of_one_catalogue(values: jax.Array) -> jax.Array:
            if not repeats:
                return operations.best_rows(best, table, moments, values)
            data = best, rows.measurements(rows.repeats), rows.source[rows.repeats]
            return operations.repeated_rows(data, table, moments, values)

        return jnp.vectorize(of_one_catalogue, signature="(n)->(n)")(rm)


class RowDistribution(dist.Distribution):
    """The best rows of a `Likelihood`, or its `repeats`, as NumPyro sees them.

    The neighbours that predict a row always have their observed RMs. So `sample` replicates each
    row given the real data before it, and does not simulate a new sky.

    Attributes:
        observed: the rows' RMs.
    """

    support = dist.constraints.real
    pytree_data_fields = ("likelihood", "observed")
    pytree_aux_fields = ("repeats",)

    def __init__(self, likelihood: Likelihood, *, repeats: bool = False) -> None:
        rows = likelihood.problem.rows
        self.likelihood, self.repeats = likelihood, repeats
        self.observed = rows.rm[rows.repeats if repeats else rows.best_row]
        super().__init__(jnp.shape(self.observed))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw a replicate of each row."""
        mixture = self.likelihood.repeated_rows() if self.repeats else self.likelihood.best_rows()
        return mixture.sample(key, sample_shape)

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of each row's value."""
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        rm = jnp.broadcast_to(jnp.asarray(value, float), shape)
        return self.likelihood.log_density(rm, repeats=self.repeats)
