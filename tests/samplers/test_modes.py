import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.inference.diagnostics import Goal, diagnose
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Run, Runner, Trace
from hpvjax.samplers.modes import has_separate_modes
from tests.support import TRUTH


def two_modes(x, _=None):
    def mode(centre):
        return -jnp.sum((x[:4] - centre) ** 2) / 0.08

    return jnp.logaddexp(jnp.log(0.7) + mode(-1.5), jnp.log(0.3) + mode(1.5)) - 2 * jnp.sum(
        x[4:] ** 2
    )


def curved_with_heavy_tails(x, _=None):
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2 - 3 * jnp.log1p(x[2:] ** 2 / 5).sum()


def verdicts(density, chains, seeds):
    """For each seed: the share of draws above 0, and whether separate modes are reported."""
    runner, batched, goal = (
        Runner(PooledAdaptation(), density, chains),
        jax.jit(jax.vmap(density)),
        Goal(),
    )
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        starts = 1.5 * rng.normal(size=(chains, 14))
        run = runner.start(rng, starts, np.asarray(batched(starts)), np.zeros(1), 32_768 // chains)
        while run.iteration < 60_000:
            runner.advance([run], 1000)
            sample = run.since(run.iteration // 4).position
            if run.at_window_end and goal.closeness(sample) >= 1 and goal.is_met(diagnose(sample)):
                break
        has_mixed = diagnose(sample)["r_hat"].max() <= 1.1
        is_said = has_separate_modes(run, batched, has_mixed=has_mixed)
        yield np.mean(sample[..., 0] > 0), is_said


@pytest.mark.release
@pytest.mark.parametrize("chains", [8, 16, 64])
def test_two_modes_are_weighed_or_reported(chains):
    for weight, is_said in verdicts(two_modes, chains, 20):
        assert is_said or abs(weight - 0.3) < 0.1


def test_one_awkward_mode_is_not_taken_for_two():
    assert not any(is_said for _, is_said in verdicts(curved_with_heavy_tails, 16, 3))


@pytest.mark.parametrize("is_cut", [False, True])
def test_the_far_end_of_a_thin_curved_ridge_is_another_mode_only_if_it_is_cut_off(is_cut):
    def density(x):
        gap = is_cut * 100 * (abs(x[:, 0] - 2) < 0.3)
        return -((x[:, 1] - x[:, 0] ** 2) ** 2) / 0.0008 - (x[:, 2:] ** 2).sum(axis=1) / 2 - gap

    x = np.random.default_rng(0).standard_normal((4000, 8))
    x[:, 0] = np.random.default_rng(1).uniform(-1.5, 1.5, len(x))
    x[:, 1] = x[:, 0] ** 2 + 0.02 * x[:, 1]
    far = np.array([[3.0, 9, 0, 0, 0, 0, 0, 0]])
    draws = Trace(x[None], density(x)[None], np.zeros((1, len(x), 0)))
    run = Run(None, None, draws, len(x), known_modes=(far, density(far)))
    assert has_separate_modes(run, density, has_mixed=True) == is_cut


@pytest.mark.slow
def test_a_study_with_separate_modes_is_not_called_converged():
    # The data fix five parameters only up to their signs.
    signs = "abcde"
    times = " * ".join(f"exp(-20 * ({x} * {x} - 1) * ({x} * {x} - 1))" for x in signs)
    rows = {"measure": ["carriage"], "sex": "f", "age": "15-59", "value": 60, "tested": 400}
    study = hpvjax.load_study(
        "hpv6",
        data=pd.DataFrame(rows),
        likelihood="intervals",
        measures={"carriage": {"share": ["S", "I", "G", "P", "N"], "times": f"0.6 * {times}"}},
        parameters={k: x for k, x in TRUTH.items() if k not in ("sigma", "A_Y")}
        | dict.fromkeys(signs, "normal(0, 1)"),
    )
    fit = hpvjax.calibrate(study, chains=8, iterations=4000, progress=False)
    assert not fit.converged and "separate modes" in fit.verdict()[0]
