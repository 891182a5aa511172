"""The size of the approximations in the multiscale likelihood, at a fit's own parameters.

    python studies/approximations.py FIT

FIT is the folder of a multiscale fit. Each figure compares a quantity with and without one of them.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize_scalar
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.kernels.bands import AMPLITUDE, NOISE, VALUE
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.multiscale.parts.noise import NO_WIDTH, student_mixture

DENSE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "dense_bands.py"))
REGIONS = {"POSSUM": (344, -51), "LoTSS": (120, 70), "CGPS": (110, 3), "SMC": (300, -43)}
SOURCES, NEIGHBOURS = 1500, 20


def _peak(log_likelihood):
    """The maximum of a function of one number, and the standard deviation from its curvature."""
    best = minimize_scalar(lambda x: -log_likelihood(x), bounds=(-1, 1), options={"xatol": 1e-3}).x
    values = [log_likelihood(best + step) for step in (-0.02, 0, 0.02)]
    return best, 0.02 / np.sqrt(-np.diff(values, 2)[0])


def neighbours(points, centre):
    """Vecchia's likelihood against the dense one, for a common factor on the sources' scatter."""
    points = points[np.argsort(-points[:, :3] @ unit_vectors(*centre).ravel())[:SOURCES]]
    vectors, amplitude = points[:, :3].copy(), points[:, AMPLITUDE:NOISE]
    earlier = earlier_neighbours(vectors, spread_order(vectors), NEIGHBOURS)
    covariance = DENSE["covariance"](vectors, amplitude, vectors, amplitude)

    def sparse(log_factor):
        scaled = points.copy()
        scaled[:, NOISE] *= np.exp(2 * log_factor)
        mean, variance, _ = krige(scaled, scaled, earlier)
        total = variance + scaled[:, NOISE]
        return -0.5 * np.sum(np.log(total) + (points[:, VALUE] - mean) ** 2 / total)

    def dense(log_factor):
        root = cholesky(covariance + np.diag(points[:, NOISE] * np.exp(2 * log_factor)), lower=True)
        white = solve_triangular(root, points[:, VALUE], lower=True)
        return -np.log(root.diagonal()).sum() - white @ white / 2

    exact, std = _peak(dense)
    return (sparse(0) - dense(0)) / len(points), (_peak(sparse)[0] - exact) / std


def classes(problem, parameters):
    """Each source's log density with the 11 classes, less that with all 35."""
    rows, noise = problem.rows, parameters.noise
    own, errors, *_ = noise.scatter(rows.measurements(rows.best_row), problem.heavy).expanded()
    pairs = (own.variance, errors.variance), (own.log_weight, errors.log_weight)
    every = Mixture(*((a[:, None] + b).reshape(-1, a.shape[1]) for a, b in pairs))
    residual, variance = rows.rm[rows.best_row] - problem.frozen.mean, problem.frozen.variance
    ours, exact = (x.widened(variance).log_density(residual) for x in (own.plus(errors), every))
    return ours - exact


def tails(dof):
    """The largest difference between the mixture's P(|φ_e| < x) and that of Student's t."""
    mixture = student_mixture(np.log([dof]), np.array([NO_WIDTH]))
    x, unit = np.geomspace(0.01, 100, 400), student(dof).ppf((1 + ONE_SIGMA) / 2)
    return np.abs(mixture.within(x) - (2 * student(dof).cdf(x * unit) - 1)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path)
    fit = pf.load(parser.parse_args().fit)
    problem, parameters = pf.multiscale_problem(fit), fit.multiscale.field.parameters.draw(0)
    primaries = fit.multiscale.field.points(np.flatnonzero(problem.rows.host_prior == 0))
    for name, centre in REGIONS.items():
        gap, shift = neighbours(primaries, centre)
        print(f"{name}: log likelihood {gap:+.4f} a source; scatter moves by {shift:+.2f} sigma")
    gaps = classes(problem, parameters)
    print(f"classes: log density {gaps.mean():+.4f} on average, and {gaps.std():.3f} rms")
    for dof in 1.5, 2, 4, 10:
        print(f"{dof} degrees of freedom: probabilities differ by up to {tails(dof):.4f}")


if __name__ == "__main__":
    main()
