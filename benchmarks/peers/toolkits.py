"""General toolkits as their users would set them up: PINTS over SciPy, NumPyro over diffrax."""

import time
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pints
from numpyro import distributions as dist
from scipy.integrate import solve_ivp

from benchmarks.peers import compiled_model as cm
from benchmarks.peers import posterior as p

_PRIOR_SDS = np.array([*[0.29] * 4, 0.029, 0.024, *[0.29] * 4, 3, 2.8, 0.33, 0.33])


def scipy_density(x: np.ndarray) -> float:
    if not p.is_possible(x):
        return -np.inf
    model = cm.prepare(x, 0.0)
    solution = solve_ivp(
        lambda _, y: cm.slope(y, model, np.empty(cm.STATES)),
        (0, 120),
        cm.introduction(),
        t_eval=[120],
        rtol=p.RTOL,
        atol=p.ATOL,
    )
    return p.density_given(x, cm.observe(solution.y[:, 0].copy(), x))


def pints_chain(density: Callable, steps: int, seed: int) -> tuple[np.ndarray, float]:
    """Its usual adaptive Metropolis in unbounded coordinates: the draws, and the seconds."""

    class Posterior(pints.LogPDF):
        def n_parameters(self) -> int:
            return len(p.CENTRE)

        def __call__(self, x: np.ndarray) -> float:
            return density(np.array(x))

    bounds = [
        pints.RectangularBoundariesTransformation([low], [high])
        if high < 1e9
        else pints.LogTransformation(1)
        for low, high in zip(p.LOW, p.HIGH, strict=True)
    ]
    np.random.seed(seed)
    controller = pints.MCMCController(
        Posterior(),
        1,
        [p.CENTRE],
        sigma0=(_PRIOR_SDS / 4) ** 2,
        transformation=pints.ComposedTransformation(*bounds),
        method=pints.HaarioBardenetACMC,
    )
    controller.samplers()[0].set_eta(0.8)  # the best of 0.6, 0.8, 0.9 and 1; at 0.6 it barely mixes
    controller.set_max_iterations(steps)
    controller.set_log_to_screen(False)
    started = time.perf_counter()
    return controller.run()[0], time.perf_counter() - started


def tsit5_rates(x: jax.Array) -> jax.Array:
    """Incidence and seroprevalence after 120 years: [measure, sex, age]."""

    def offers(weights: np.ndarray, epsilon: jax.Array, gap: int) -> jax.Array:
        share = weights / weights.sum()
        result = epsilon * np.outer(share, share) + (1 - epsilon) * np.diag(share)
        moved = cm.GAMMA * jnp.diag(result)[:, None] * np.eye(len(share), k=gap)
        return result + moved - jnp.diag(moved.sum(axis=1))

    age = jnp.sqrt(offers(cm.BY_AGE, x[12], -cm.GAP) * offers(cm.BY_AGE, x[12], cm.GAP).T)
    age = cm.PARTNER_RATE * cm.AGES * jnp.stack([age.T, age])
    activity = offers(cm.BY_ACTIVITY, x[13], 0) / cm.ACTIVITY_SHARES[:, None]
    tr, wip, dwt, dai, psc = x[:10].reshape(5, 2, 1, 1)
    entering = cm.ENTERING.reshape(5, 2, cm.ACTIVITIES, cm.AGES)

    def field(_: float, y: jax.Array, __: None) -> jax.Array:
        s, i, g = y[:3]
        new, cleared = tr * (activity @ i[::-1] @ age) * s, i / dai + g / dwt
        flows = [
            -new,
            new - i / wip - i / dai,
            i / wip - g / dwt,
            psc * cleared,
            (1 - psc) * cleared,
        ]
        younger = jnp.pad(y[..., :-1], [(0, 0)] * 3 + [(1, 0)])
        return jnp.stack(flows) + entering + cm.AGEING * (younger - y)

    y = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        120.0,
        0.05,
        jnp.asarray(cm.introduction().reshape(entering.shape)),
        stepsize_controller=diffrax.PIDController(p.RTOL, p.ATOL, pcoeff=0.3, icoeff=0.4),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=512),
        throw=False,
    ).ys[0]
    return jnp.einsum("mgsa,s->mga", jnp.stack([1000 * y[1] / wip, 100 * y[3]]), cm.ACTIVITY_SHARES)


def numpyro_model(rates_of: Callable) -> None:
    priors = [dist.Uniform(low, high) for low, high in zip(p.LOW, p.HIGH, strict=True)]
    priors[4:6] = dist.Gamma(92, 1 / 0.003), dist.Beta(69, 231)
    priors[10:] = (
        dist.InverseGamma(2, 5),
        dist.Gamma(2, 0.5),
        dist.Beta(0.5, 0.7),
        dist.Beta(0.5, 0.7),
    )
    x = jnp.stack([numpyro.sample(f"x{i:02}", prior) for i, prior in enumerate(priors)])
    incidence, seroprevalence = rates_of(x)
    numpyro.sample("warts", dist.Normal(incidence, jnp.sqrt(x[10])), obs=p.OBSERVED[0])
    shape = x[11] * (100 / seroprevalence - 1)
    numpyro.sample("antibodies", dist.Beta(x[11], shape), obs=p.OBSERVED[1] / 100)
