"""Sampling on two cores and on one. Processes take turns, so a busy host slows all alike."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from copy import copy
from functools import cache
from multiprocessing import get_context

import numpy as np

import hpvjax
from benchmarks.harness import Row, check_agreement, configure

# The study, the solver, the iterations, the draw to compare, and the number of turns. Hamiltonian
# trajectories magnify rounding, so the chains of `us` part ways soon after their first draw.
CASES = {
    "Sampling on two cores": ("hpv6-11", "auto", 2000, -1, 9),
    "The same, through the ODE": ("hpv6-11", "kvaerno", 200, -1, 3),
    "The same, of `us`": ("us", "auto", 700, 0, 2),
}


@cache
def compiled_sampler(name: str, solver: str) -> Callable[[int], tuple[float, np.ndarray]]:
    configure()
    from hpvjax.inference.compiled_target import CompiledTarget
    from hpvjax.inference.plan import Options
    from hpvjax.inference.sampler_table import method_for

    target = hpvjax.target(hpvjax.load_study(name), solver=solver)
    sampling = method_for(CompiledTarget(target), Options())

    fresh = sampling.start(np.random.default_rng(0), target.observed)
    sampling.runner.compile([fresh]).result()

    def sample(iterations: int) -> tuple[float, np.ndarray]:
        run = copy(fresh)
        sampling.options = Options(iterations=iterations)
        started = time.perf_counter()
        sampling.run(run)
        return time.perf_counter() - started, run.draws.logdensity.mean(axis=0)

    return sample


def sample(name: str, solver: str, iterations: int, draw: int) -> tuple[float, float]:
    """The seconds, tuning included, and the chains' mean log density at that draw."""
    seconds, heights = compiled_sampler(name, solver)(iterations)
    return seconds, heights[draw]


def main() -> None:
    first, second = sorted(os.sched_getaffinity(0))[:2]
    with ExitStack() as stack:
        both, one, other = (
            stack.enter_context(
                ProcessPoolExecutor(1, get_context("spawn"), os.sched_setaffinity, (0, cores))
            )
            for cores in ({first, second}, {first}, {second})
        )
        for label, (*case, repeats) in CASES.items():

            def at_once(*pools: ProcessPoolExecutor, case: list = case) -> np.ndarray:
                jobs = [pool.submit(sample, *case) for pool in pools]
                return np.max([job.result() for job in jobs], axis=0)

            turns = np.array(
                [(at_once(both), at_once(one), at_once(one, other)) for _ in range(repeats)]
            )
            check_agreement(label, np.ptp(turns[..., 1]), 1e-3)
            two, alone, pair = turns[..., 0].min(axis=0)
            goal = min(1.8, round(0.95 * 2 * alone / pair, 2)) if case[0] == "us" else 1.7
            against = f"one core: {alone:.2f} s; two separate runs gain {2 * alone / pair:.2f}×"
            Row.at_least(label, f"{two:.2f} s", against, alone / two, goal).emit()


if __name__ == "__main__":
    main()
