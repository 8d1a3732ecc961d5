"""What every benchmark needs: a timer, a child process, and a row for the table."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Row:
    measure: str
    ours: str
    against: str
    result: str
    goal: str = "report"
    met: bool | None = None

    def emit(self) -> None:
        print(json.dumps(asdict(self)), flush=True)


def best_seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    """The least of several timings, after a first call that may compile."""
    import jax

    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return min(times[1:])


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    cpu_seconds: float
    gigabytes: float


def run_python(arguments: Sequence[object], cores: int, **environment: str) -> Finished:
    """Run Python in a process of its own, pinned to that many cores."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    output = child.stdout.read() if child.stdout else ""
    _, status, usage = os.wait4(child.pid, 0)
    if code := os.waitstatus_to_exitcode(status):
        raise SystemExit(f"{arguments} ended with status {code}")
    seconds = time.perf_counter() - started
    return Finished(output, seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6)


def configure() -> None:
    """As the command line does, and in float64."""
    from hpvjax.cli.process import configure_jax

    configure_jax()
    import jax

    jax.config.update("jax_enable_x64", True)


def check_agreement(what: str, error: float, tolerance: float) -> None:
    if not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {tolerance:g}")
