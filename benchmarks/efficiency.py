"""The least bulk ESS a second on `hpv6-11`, on two cores, with warm-up and without compilation."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import hpvjax
from benchmarks.harness import Row, check_agreement, configure, race
from benchmarks.peers import posterior, toolkits
from hpvjax.inference.diagnostics import diagnose

PAPER_STEPS, PINTS_STEPS = 100_000, 30_000
SEEDS = 9  # one run takes under half a second, which is too short to time once


def paper_chain(seed: int) -> tuple[np.ndarray, float]:
    posterior.paper_chain(seed, 2)
    started = time.perf_counter()
    return posterior.paper_chain(seed, PAPER_STEPS), time.perf_counter() - started


def least_ess(name: str, sample: np.ndarray, fit: hpvjax.Fit) -> float:
    """After checking that the means are ours, to within five Monte Carlo errors."""
    ess, summary = diagnose(sample)["ess_bulk"].to_numpy(), fit.summary()
    error = summary["sd"] * np.sqrt(1 / ess + 1 / summary["ess_bulk"])
    check_agreement(name, (np.abs(sample.mean(axis=(0, 1)) - summary["mean"]) / error).max(), 5)
    return ess.min()


def numpyro_rate(fit: hpvjax.Fit) -> tuple[float, float]:
    """NUTS runs on our equilibrium, and each gradient is then charged what Tsit5's costs."""
    target, key = hpvjax.target(fit.study), jax.random.key(0)

    def direct_rates(x: jax.Array) -> jax.Array:
        return target.evaluate(x, target.observed).rates[0, :2]

    x = fit.values(1)[0]
    check_agreement(
        "Tsit5", np.abs(jax.jit(toolkits.tsit5_rates)(x) / jax.jit(direct_rates)(x) - 1).max(), 1e-2
    )
    chain = MCMC(
        NUTS(partial(toolkits.numpyro_model, direct_rates)),
        num_warmup=500,
        num_samples=1500,
        progress_bar=False,
    )
    chain.warmup(key, extra_fields=["num_steps"], collect_warmup=True)
    gradients = chain.get_extra_fields()["num_steps"].sum()
    chain.run(key, extra_fields=["num_steps"])
    gradients += chain.get_extra_fields()["num_steps"].sum()
    sample = np.stack([draws for _, draws in sorted(chain.get_samples().items())], axis=-1)[None]

    potential = initialize_model(
        key, partial(toolkits.numpyro_model, toolkits.tsit5_rates)
    ).potential_fn
    cost = race(partial(jax.jit(jax.value_and_grad(potential)), chain.last_state.z))[0]
    return 2 * least_ess("NumPyro", sample, fit) / (gradients * cost), cost


def main() -> None:
    configure()
    study = hpvjax.load_study("hpv6-11")
    rates = []
    for seed in range(SEEDS):
        length = hpvjax.calibrate(study, seed=seed, progress=False).run["iterations"]
        # As long as the default run, without its checks: the peers' are not timed either.
        fit = hpvjax.calibrate(study, seed=seed, iterations=length, progress=False)
        rates.append(fit.summary()["ess_bulk"].min() / fit.run["seconds"]["sampling"])
    ours = float(np.median(rates))
    text = f"{ours:,.0f} a second"

    def on_both_cores(chain: Callable, name: str) -> tuple[float, float]:
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            draws, seconds = zip(*pool.map(chain, [0, 1]), strict=True)
        return least_ess(name, np.array(draws)[:, len(draws[0]) // 4 :], fit), max(seconds)

    ess, seconds = on_both_cores(paper_chain, "The paper's sampler")
    against = f"The paper's sampler over Numba: {ess / seconds:.2g}"
    Row.at_least("Least bulk ESS", text, against, ours * seconds / ess, 400).emit()

    ess, _ = on_both_cores(
        partial(toolkits.pints_chain, posterior.log_density, PINTS_STEPS), "PINTS"
    )
    x = fit.values(1)[0]
    check_agreement("SciPy", abs(toolkits.scipy_density(x) - posterior.log_density(x)), 0.1)
    cost = toolkits.pints_chain(toolkits.scipy_density, 100, 0)[1] / 100
    for peer, (rate, each), step in (
        ("PINTS over SciPy", (ess / (PINTS_STEPS * cost), cost), "step"),
        ("NumPyro NUTS over Tsit5", numpyro_rate(fit), "gradient"),
    ):
        against = f"{peer}: {rate:.2g}, extrapolated from {1000 * each:.0f} ms a {step}"
        Row("The same", text, against, f"{ours / rate:,.0f}×").emit()


if __name__ == "__main__":
    main()
