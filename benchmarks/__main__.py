"""Run the benchmarks named on the command line, or all, one at a time, and print the table."""

import json
import sys

from benchmarks.harness import Row, run_python

CORES = {"kvaerno": 1, "commands": 2}


def main() -> None:
    print("| Measure | hpvjax | Against | Result | Goal | Met |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or CORES:
        for line in run_python(["-m", f"benchmarks.{name}"], CORES[name]).output.splitlines():
            row = Row(**json.loads(line))
            met = {None: "", True: "yes", False: "**no**"}[row.met]
            cells = (row.measure, row.ours, row.against, row.result, row.goal, met)
            print(f"| {' | '.join(cells)} |", flush=True)


main()
