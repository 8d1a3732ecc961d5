"""The posterior of `hpv6-11` on the parameters' own scale, and the paper's sampler, in Numba."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peers.compiled_model import AGES, compiled, observe, prepare, solve

LOW = np.array([0, 0, 1, 1, 0, 0, 3.8, 3.8, 0, 0, 0, 0, 0, 0])
HIGH = np.array([1, 1, 2, 2, 1e9, 1, 4.8, 4.8, 1, 1, 1e9, 1e9, 1, 1])
CENTRE = np.array([0.5, 0.5, 1.5, 1.5, 0.276, 0.23, 4.3, 4.3, 0.5, 0.5, 5, 4, 0.42, 0.42])
RTOL, ATOL = 1e-3, 1e-6


def _observations() -> np.ndarray:
    """[measure, sex, age], with a wide band's value repeated."""
    table = pd.read_csv(Path(__file__).parents[2] / "hpvjax/study/builtin/australia-hpv6-11.csv")
    observed = np.empty((2, 2, AGES))
    for row in table.itertuples():
        first, last = ((int(age) - 15) // 5 for age in row.age.split("-"))
        at = int(row.measure == "seroprevalence"), int(row.sex == "female")
        observed[at][first : last + 1] = row.value
    return observed


OBSERVED = _observations()


@compiled
def is_possible(x: np.ndarray) -> bool:
    return bool(np.all((x > LOW) & (x < HIGH)))


@compiled
def density_given(x: np.ndarray, rates: np.ndarray) -> float:
    """Up to a constant."""
    log = math.log
    total = 91 * log(x[4]) - x[4] / 0.003 + 68 * log(x[5]) + 230 * log(1 - x[5])
    total += -3 * log(x[10]) - 5 / x[10] + log(x[11]) - x[11] / 2
    total -= 0.5 * log(x[12] * x[13]) + 0.3 * log((1 - x[12]) * (1 - x[13]))
    total -= 0.5 * (2 * AGES * log(x[10]) + np.sum((OBSERVED[0] - rates[0]) ** 2) / x[10])
    total -= 2 * AGES * math.lgamma(x[11])
    for model, seen in zip(rates[1].ravel() / 100, OBSERVED[1].ravel() / 100):  # noqa: B905
        if model <= 1e-12:
            return -1e300
        b = x[11] * (1 / model - 1)
        total += math.lgamma(x[11] + b) - math.lgamma(b)
        total += (x[11] - 1) * log(seen) + (b - 1) * log(1 - seen)
    return total


@compiled
def log_density(x: np.ndarray) -> float:
    if not is_possible(x):
        return -1e300  # fast maths knows no infinity
    return density_given(x, observe(solve(prepare(x, 0.0), 120.0, RTOL, ATOL), x))


@compiled
def paper_chain(seed: int, steps: int) -> np.ndarray:
    """A proposal outside the priors costs no solve."""
    np.random.seed(seed)
    d, x = len(CENTRE), CENTRE.copy()
    density, mean, covariance = log_density(x), x.copy(), 1e-12 * np.eye(d)
    draws = np.empty((steps, d))
    for j in range(steps):
        noise = np.random.standard_normal(d) / np.sqrt(d)
        if j >= 2 * d and np.random.random() < 0.95:
            proposal = x + 2.38 * np.linalg.cholesky(covariance + 1e-14 * np.eye(d)) @ noise
        else:
            proposal = x + 0.1 * noise
        proposed = log_density(proposal)
        if np.log(np.random.random()) < proposed - density:
            x, density = proposal, proposed
        error = x - mean
        mean += error / (j + 2)
        covariance += (np.outer(error, error) - covariance) / (j + 2)
        draws[j] = x
    return draws
