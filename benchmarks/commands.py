"""Whole commands, from the start of the process to its end, in units of JAX's own start."""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.harness import Finished, Row, run_python

UNIT = ["-c", "import jax; jax.numpy.zeros(1).block_until_ready()"]
CHANGED = """
base = "hpv6"
parameters = { WIPm = "uniform(1, 2.5)", DWTf = "beta(60, 200)", Gamma = 0.4, theta = 0.6 }
"""
REFIT = """
import sys, time, hpvjax
hpvjax.use_all_cores()
hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
started = time.perf_counter()
hpvjax.calibrate(hpvjax.load_study(sys.argv[1]), progress=False)
print(time.perf_counter() - started)
"""


def in_units(
    measure: str,
    run: Callable[[], Finished],
    goal: float | None,
    turns: int = 3,
    most_gigabytes: float = 2,
) -> Finished:
    """Report and return the quickest turn. The unit is timed before and after each."""
    units, runs = [run_python(UNIT, 2).seconds], []
    for _ in range(turns):
        runs.append(run())
        units.append(run_python(UNIT, 2).seconds)
    seconds, unit = min(done.seconds for done in runs), min(units)
    gigabytes = max(done.gigabytes for done in runs)
    Row(
        measure,
        f"{seconds:.3g} s, {gigabytes:.2f} GB",
        f"the unit: {unit:.2f} s",
        f"{seconds / unit:.1f} units",
        (f"{goal:g} units, " if goal else "") + f"{most_gigabytes:g} GB",
        (goal is None or seconds <= unit * goal) and gigabytes <= most_gigabytes,
    ).emit()
    return Finished("", seconds, gigabytes)


def command_in(scratch: Path, line: str, *, is_cold: bool = False) -> Callable[[], Finished]:
    words, caches = line.split(), itertools.count(step=is_cold)
    return lambda: run_python(
        ["-m", "hpvjax", *words, "--overwrite"], 2, scratch, HPVJAX_CACHE_DIR=str(next(caches))
    )


def main(scratch: Path) -> None:
    command = partial(command_in, scratch)

    def refit() -> Finished:
        done = run_python(["-c", REFIT, "changed.toml"], 2, scratch, HPVJAX_CACHE_DIR="0")
        return Finished("", float(done.output), done.gigabytes)

    (scratch / "changed.toml").write_text(CHANGED)
    in_units("`calibrate hpv6-11`, empty cache", command("calibrate hpv6-11", is_cold=True), 8.4)
    in_units("The same again", command("calibrate hpv6-11"), 2.5)
    in_units("Then with other data, priors and values", command("calibrate changed.toml"), 4.5)
    in_units("Such a refit within one process", refit, 1.5)
    in_units("`vaccinate`, 1,000 draws, empty cache", command("vaccinate runs/hpv6-11"), None, 1)
    in_units(
        "The same with another programme", command("vaccinate runs/hpv6-11 --programme=girls"), 3.2
    )
    in_units("`recover hpv6-11 --datasets 200`", command("recover hpv6-11 --datasets=200"), 100, 1)
    coverage = pd.read_csv(scratch / "runs" / "hpv6-11-recovery" / "coverage.csv")
    left = int(coverage["not_converged"][0])
    Row("Of those fits, not converged", str(left), "", "", "0", left == 0).emit()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
