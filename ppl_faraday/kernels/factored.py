"""Mixtures of Gaussians that are kept as factors, because many rows are of one kind.

A `Mixture` of a whole catalogue holds a dozen classes for each row, and most of a gradient's time
would go into filling those arrays. Here they are never made. `xp` is NumPy or `jax.numpy`.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Ints
from ppl_faraday.kernels.class_sums import average_classes
from ppl_faraday.kernels.mixture import Averages, Mixture

#: The step of a row that has none, in rad/m². Its other branches are too far away to count.
_FAR = 1e9


class Term(NamedTuple):
    """The product of a number for each class and a number for each row.

    Attributes:
        by_class: shape (classes, kinds) or (classes, 1), or one number for all.
        by_row: shape (rows,), or one number for all.
    """

    by_class: Any
    by_row: Any

    def of_classes(self, classes: Ints) -> "Term":
        """The term of some classes, which may repeat."""
        return Term(self.by_class[classes], self.by_row) if np.ndim(self.by_class) else self

    def of_rows(self, rows: Any) -> "Term":
        """The term of some rows."""
        return Term(self.by_class, self.by_row[rows]) if np.ndim(self.by_row) else self

    def product(self, kind: Any) -> Any:
        """Its values for rows of these kinds, in a shape that broadcasts to (classes, rows)."""
        if np.ndim(self.by_class) and self.by_class.shape[1] > 1:
            return self.by_class[:, kind] * self.by_row
        return self.by_class * self.by_row


class FactoredMixture(NamedTuple):
    """A `Mixture` whose variances and means are each a sum of a few terms.

    It has the methods that a likelihood needs. For probabilities and draws it must be `expanded`.

    Attributes:
        kind: each row's column in the tables; shape (rows,). Rows of one kind have the same
            weights, as the untrusted rows of one catalogue do.
        log_weight: log w_c, of shape (classes, kinds).
    """

    kind: Any
    log_weight: Any
    variance_terms: tuple[Term, ...]
    mean_terms: tuple[Term, ...] = ()

    def expanded(self, xp: Any = np) -> Mixture:
        """The same distribution, with an entry for each class of each row."""
        log_weight = self.log_weight[:, self.kind]
        variance = sum(term.product(self.kind) for term in self.variance_terms)
        mean = sum((term.product(self.kind) for term in self.mean_terms), 0.0)
        if np.ndim(mean) == 2:
            mean = xp.broadcast_to(mean, log_weight.shape)
        return Mixture(xp.broadcast_to(variance, log_weight.shape), log_weight, mean)

    def _of_classes(self, classes: Ints, log_weight: Any) -> "FactoredMixture":
        """A mixture of some of the classes, which may repeat, with new weights."""
        variance_terms = tuple(term.of_classes(classes) for term in self.variance_terms)
        mean_terms = tuple(term.of_classes(classes) for term in self.mean_terms)
        return FactoredMixture(self.kind, log_weight, variance_terms, mean_terms)

    def centre(self, xp: Any = np) -> Any:
        """The mean of each row's usual class."""
        return self._of_classes(np.zeros(1, int), self.log_weight[:1]).expanded(xp).centre(xp)

    def of_rows(self, rows: Any) -> "FactoredMixture":
        """The mixtures of some of the rows."""
        variance_terms = tuple(term.of_rows(rows) for term in self.variance_terms)
        mean_terms = tuple(term.of_rows(rows) for term in self.mean_terms)
        return FactoredMixture(self.kind[rows], self.log_weight, variance_terms, mean_terms)

    def scaled(self, factor: Any) -> "FactoredMixture":
        """The mixture with each row's variances multiplied by a `factor`."""
        terms = tuple(Term(x.by_class, x.by_row * factor) for x in self.variance_terms)
        return self._replace(variance_terms=terms)

    def widened(self, variance: Any, mean: Any = 0.0) -> "FactoredMixture":
        """The distribution of x plus an independent Gaussian."""
        return self._replace(
            variance_terms=(*self.variance_terms, Term(1.0, variance)),
            mean_terms=(*self.mean_terms, Term(1.0, mean)),
        )

    def plus(self, noise: "FactoredMixture", xp: Any = np) -> "FactoredMixture":
        """As in `Mixture`. Each row must be of the same kind in both.

        With three classes in each, the sum pairs our 0, 1, 2, 0, 0 with the noise's 0, 0, 0, 1, 2.
        """
        classes, unusual = len(self.log_weight), len(noise.log_weight) - 1
        log_weight = xp.concatenate([self.log_weight + noise.log_weight[0], noise.log_weight[1:]])
        ours = self._of_classes(np.pad(np.arange(classes), (0, unusual)), log_weight)
        theirs = noise._of_classes(np.pad(1 + np.arange(unusual), (classes, 0)), log_weight)
        return ours._replace(
            variance_terms=ours.variance_terms + theirs.variance_terms,
            mean_terms=ours.mean_terms + theirs.mean_terms,
        )

    def with_branches(self, step: Any, xp: Any = np) -> "FactoredMixture":
        """As in `Mixture`, for a density. A row without a step has its branches `_FAR` away."""
        steps = np.append(np.zeros(len(self.log_weight)), [-1, 1])
        term = Term(steps[:, None], xp.where(step > 0, step, _FAR))
        log_weight = xp.pad(self.log_weight, ((0, 2), (0, 0)))
        branches = self._of_classes(np.pad(np.arange(len(self.log_weight)), (0, 2)), log_weight)
        return branches._replace(mean_terms=(*branches.mean_terms, term))

    def log_density(self, value: Any, xp: Any = np) -> Any:
        """log p(x) at each row's `value`, which has the shape (..., rows)."""
        if np.ndim(value) > 1:
            return self.expanded(xp).log_density(value, xp)
        return self.averages(value, xp).log_density

    def averages(self, value: Any, xp: Any = np) -> Averages:
        """As in `Mixture`, by one compiled loop."""
        residual = [Term(1.0, value), *(Term(-x.by_class, x.by_row) for x in self.mean_terms)]
        inputs = (
            self.kind,
            self.log_weight.T,
            *self._packed(self.variance_terms, xp),
            *self._packed(residual, xp),
        )
        if xp is np:
            averages = np.empty((4, len(self.kind)))
            average_classes(contiguous(inputs), averages)
        else:
            averages = import_module("ppl_faraday.kernels.jax_backend").average_classes(inputs)
        return Averages(averages[0] - 0.5 * np.log(2 * np.pi), *averages[1:])

    def _packed(self, terms: Any, xp: Any) -> tuple[Any, Any]:
        """The tables and scales of `class_sums`. The terms that all classes share are one."""
        shared = sum(term.product(self.kind) for term in terms if not np.ndim(term.by_class))
        terms = [Term(1.0, shared), *(term for term in terms if np.ndim(term.by_class))]
        tables = [xp.broadcast_to(term.by_class, self.log_weight.shape).T for term in terms]
        scales = [xp.broadcast_to(term.by_row, self.kind.shape) for term in terms]
        return xp.stack(tables, axis=1), xp.stack(scales)


def contiguous(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The inputs of `class_sums`, with the types and the layout that it is compiled for."""
    kinds, *arrays = inputs
    return read_only(kinds, np.int64), *(read_only(x, float) for x in arrays)


def read_only(values: Any, kind: Any) -> Any:
    """A C-contiguous view that cannot be written, as JAX's are. numba compiles each sort anew."""
    view = np.ascontiguousarray(values, kind).view()
    view.flags.writeable = False
    return view


#: Either form of a mixture.
AnyMixture = Mixture | FactoredMixture
