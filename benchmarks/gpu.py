"""A GPU beside the same machine's CPU: whether it gives the same results, and how much sooner.

It needs no network, and ends within eight minutes: a side that runs out of time says so.
With no GPU, both sides are the CPU and the jobs are small, which only shows that it works.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import hpvjax
from benchmarks.harness import Row, configure

SECONDS_A_SIDE = 225
GIRLS = {"vaccine": "bivalent", "entry": [{"sex": "female", "coverage": 0.9, "first_year": 2027}]}


class Size(NamedTuple):
    chains: int
    datasets: int
    draws: int


FULL, SMALL = Size(4096, 100, 1000), Size(32, 2, 100)


def densities(size: Size) -> np.ndarray:
    """The paper's log density and its gradient."""
    import jax

    target = hpvjax.target(hpvjax.load_study("hpv6-11"))
    positions = 0.7 + 0.3 * np.random.default_rng(0).normal(size=(32, target.dimension))
    return np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))(positions))


def calibration(size: Size) -> np.ndarray:
    study = hpvjax.load_study("hpv6-11")
    fit = hpvjax.calibrate(study, chains=size.chains, iterations=1000, progress=False)
    return fit.summary()[["mean", "sd"]].to_numpy()


def forecast(size: Size) -> np.ndarray:
    """Its draws are from the priors, so that both sides follow the same ones."""
    study = hpvjax.load_study("india")
    result = hpvjax.vaccinate(study, GIRLS, until=2100, draws=size.draws, progress=False)
    return result.draws["headline"].to_numpy()


def recovery(size: Size) -> np.ndarray:
    result = hpvjax.recover(hpvjax.load_study("hpv6-11"), datasets=size.datasets, progress=False)
    return result.coverage["coverage"].to_numpy()


def of_largest(ours: np.ndarray, cpus: np.ndarray) -> float:
    return abs(ours - cpus).max() / abs(cpus).max()


def in_sds(ours: np.ndarray, cpus: np.ndarray) -> float:
    return (abs(ours - cpus)[:, 0] / cpus[:, 1]).max()


class Job(NamedTuple):
    title: str
    run: Callable[[Size], np.ndarray]
    difference: Callable[[np.ndarray, np.ndarray], float]
    tolerance: float  # rounding parts two devices' chains, so theirs is a Monte Carlo error's
    is_timed: bool = True


JOBS = (
    Job("The paper's density and gradient", densities, of_largest, 1e-7, is_timed=False),
    Job("The paper's calibration, {chains:,} chains of 1,000 steps", calibration, in_sds, 0.1),
    Job("India's forecast, {draws:,} draws", forecast, of_largest, 1e-4),
    Job("A recovery study of {datasets} data sets", recovery, of_largest, 0.1),
)


def work(size: Size) -> None:
    """Print a line after each run. The second of a job's has nothing to compile."""
    configure()
    warnings.simplefilter("ignore", hpvjax.HpvjaxWarning)
    for place, job in enumerate(JOBS):
        for _ in range(1 + job.is_timed):
            started = time.perf_counter()
            result = job.run(size).tolist()
            print(json.dumps([place, time.perf_counter() - started, result]), flush=True)


def runs_on(platform: str, size: Size) -> list[list[tuple[float, np.ndarray]]]:
    """Return the seconds and the result of each job's runs, from an empty cache."""
    command = [sys.executable, "-m", "benchmarks.gpu", *map(str, size)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_PLATFORMS": platform, "HPVJAX_CACHE_DIR": cache}
        try:
            printed = subprocess.check_output(command, env=environment, timeout=SECONDS_A_SIDE)
        except subprocess.TimeoutExpired as stopped:
            printed = stopped.output or b""
    runs: list[list] = [[] for _ in JOBS]
    for line in printed.split(b"\n")[:-1]:
        place, seconds, result = json.loads(line)
        runs[place].append((seconds, np.array(result)))
    return runs


def main() -> None:
    find = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", find], text=True).strip()
    size = SMALL if device == "cpu" else FULL
    names = device, f"{len(os.sched_getaffinity(0))} cores"
    for job, *sides in zip(JOBS, runs_on("", size), runs_on("cpu", size), strict=True):
        title = job.title.format(**size._asdict())
        cells = [
            f"{name}: " + (", then ".join(f"{x:.1f} s" for x, _ in runs) or "out of time")
            for name, runs in zip(names, sides, strict=True)
        ]
        ours, cpus = sides
        if not (ours and cpus):
            Row(title, *cells, "not compared", met=False).emit()
            continue
        difference = job.difference(ours[0][1], cpus[0][1])
        repeats = np.array_equal(ours[0][1], ours[-1][1])
        result = f"results differ by {difference:.1g}"
        if len(ours) == len(cpus) == 2:
            result += f"; {cpus[1][0] / ours[1][0]:.1f}× as fast"
        if not repeats:
            result += "; one seed gave two results"
        met = bool(difference <= job.tolerance and repeats)
        Row(title, *cells, result, f"within {job.tolerance:g}", met).emit()


if __name__ == "__main__":
    work(Size(*map(int, sys.argv[1:]))) if sys.argv[1:] else main()
