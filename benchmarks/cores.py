"""Sampling on two cores and on one. Processes take turns, so a busy host slows all alike."""

import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

import numpy as np

import hpvjax
from benchmarks.harness import Row, configure

# The study, the solver, the iterations, and the number of turns.
CASES = {
    "Sampling on two cores": ("hpv6-11", "auto", 2000, 9),
    "The same, through the ODE": ("hpv6-11", "kvaerno", 200, 3),
    "The same, of `us`": ("us", "auto", 700, 2),
}


def sample(name: str, solver: str, iterations: int) -> float:
    """Return the seconds of sampling, which include tuning but not compiling."""
    configure()
    study = hpvjax.load_study(name)
    fit = hpvjax.calibrate(study, solver=solver, iterations=iterations, progress=False)
    return fit.run["seconds"]["sampling"]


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

            def at_once(*pools: ProcessPoolExecutor, case: list = case) -> float:
                jobs = [pool.submit(sample, *case) for pool in pools]
                return max(job.result() for job in jobs)

            turns = np.array(
                [(at_once(both), at_once(one), at_once(one, other)) for _ in range(repeats)]
            )
            two, alone, pair = turns.min(axis=0)
            goal = min(1.8, round(0.95 * 2 * alone / pair, 2)) if case[0] == "us" else 1.7
            against = f"one core: {alone:.2f} s; two separate runs gain {2 * alone / pair:.2f}×"
            Row.at_least(label, f"{two:.2f} s", against, alone / two, goal).emit()


if __name__ == "__main__":
    main()
