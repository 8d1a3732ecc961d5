"""What every benchmark needs: a timer, a child process, and a row for the table."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# What the command line sets before its imports, which a benchmark makes earlier.
_QUIET = {"OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Row:
    measure: str
    ours: str
    against: str
    result: str
    goal: str = "report"
    met: bool | None = None

    @classmethod
    def at_least(cls, measure: str, ours: str, against: str, ratio: float, goal: float) -> "Row":
        result = f"{ratio:,.{0 if ratio >= 10 else 2}f}× as fast"
        return cls(measure, ours, against, result, f"{goal:g}×", bool(ratio >= goal))

    @classmethod
    def at_most(cls, measure: str, ours: str, against: str, ratio: float, goal: float) -> "Row":
        return cls(
            measure, ours, against, f"{ratio:.1f}× the time", f"{goal:g}×", bool(ratio <= goal)
        )

    def emit(self) -> None:
        """Print it as a line of a Markdown table."""
        met = {None: "", True: "yes", False: "**no**"}[self.met]
        cells = self.measure, self.ours, self.against, self.result, self.goal, met
        print(f"| {' | '.join(cells)} |", flush=True)


def race(
    *functions: Callable[[], Any], repeats: int = 9, clock: Callable[[], float] = time.perf_counter
) -> np.ndarray:
    """Each one's least time. They take turns, so that a busy machine slows them alike."""
    import jax

    times = np.empty((repeats + 1, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        started = clock()
        jax.block_until_ready(functions[index]())
        times[repeat, index] = clock() - started
    return times[1:].min(axis=0)  # the first call may compile


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB"


def run_python(
    arguments: Sequence[object], cores: int | None, folder: Path | None = None, **environment: str
) -> Finished:
    """Run Python in a process of its own, pinned to that many cores, or to all."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=os.environ | _QUIET | environment,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    output = child.stdout.read() if child.stdout else ""
    _, status, usage = os.wait4(child.pid, 0)
    if (code := os.waitstatus_to_exitcode(status)) not in (0, 3):  # 3: a fit did not converge
        raise SystemExit(f"{arguments} ended with status {code}")
    seconds = time.perf_counter() - started
    return Finished(output, seconds, usage.ru_maxrss / 1e6)


def configure() -> None:
    """As the command line does, and in float64."""
    from hpvjax.cli.process import configure_jax

    configure_jax()
    import jax

    jax.config.update("jax_enable_x64", True)


def check_agreement(what: str, error: float, tolerance: float) -> None:
    if not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {tolerance:g}")
