"""Run the benchmarks named on the command line, one at a time, and print their table.

With no name, all are run.
"""

import os
import platform
import re
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness import run_python

CORES = {
    "efficiency": 2,
    "cores": 2,
    "scaling": 2,
    "density": 1,
    "kvaerno": 1,
    "forecast": 1,
    "memory": 2,
    "histories": 1,
    "type_groups": 1,
    "commands": 2,
    "hpvsim": 2,
    "suite": 2,
    "gpu": None,  # all of them
}


def describe_machine() -> str:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    installed = filter(find_spec, ("jax", "diffrax", "numba", "scipy"))
    packages = ", ".join(f"{name} {version(name)}" for name in installed)
    cores = len(os.sched_getaffinity(0))
    processor = name[1] if name else platform.machine()
    return f"Python {platform.python_version()}, {packages}; {cores} cores of {processor}."


def main() -> None:
    print(describe_machine(), "", sep="\n")
    print(
        "| Measure | hpvjax | Against | Result | Goal | Met |",
        "|---|---|---|---|---|---|",
        sep="\n",
    )
    for name in sys.argv[1:] or CORES:
        print(run_python(["-m", f"benchmarks.{name}"], CORES[name]).output, end="", flush=True)


main()
