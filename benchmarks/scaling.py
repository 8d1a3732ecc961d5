"""How sampling grows with the problem. Each case has a process of its own."""

import sys
import warnings

import numpy as np
import pandas as pd

import hpvjax
from benchmarks.harness import Row, configure, run_python

USUAL = {"chains": 64, "iterations": 2000}


def study_with(rows: int = 22, ages: int = 9) -> hpvjax.Study:
    """Ages 0-89 allow ten times the age groups, and narrow rows ten times the data."""
    bands = [(sex, f"{a}-{a + w}") for w in (2, 3, 4) for a in range(15, 56) for sex in "mf"]
    data = pd.DataFrame(bands[:rows], columns=["sex", "age"]).assign(measure="incidence", value=2.0)
    edges = np.linspace(0, 90, ages + 1)
    rates = np.interp(edges[:-1] + 45 / ages, [10, 20, 45], [0.1, 6, 1])
    return hpvjax.load_study(
        "hpv6-11",
        data=data,
        model={"age_edges": edges.tolist()},
        parameters={"age_rates": rates.tolist()},
    )


def sample(case: str) -> float:
    configure()
    warnings.simplefilter("ignore", hpvjax.HpvjaxWarning)
    shapes = {"shaped": {}, "rows": {"rows": 220}, "ages": {"ages": 90}}
    study = study_with(**shapes[case]) if case in shapes else hpvjax.load_study("hpv6-11")
    options = {name: x * (10 if name == case else 1) for name, x in USUAL.items()}
    repeats = {"usual": 5, "shaped": 2}.get(case, 1)
    fits = (hpvjax.calibrate(study, progress=False, **options) for _ in range(repeats))
    return min(fit.run["seconds"]["sampling"] for fit in fits)


def measure(case: str) -> tuple[float, str]:
    done = run_python(["-m", "benchmarks.scaling", case], cores=2)
    return float(done.output), f"{float(done.output):.1f} s, {done.gigabytes:.2f} GB"


def main() -> None:
    usual, shaped = measure("usual"), measure("shaped")
    for case, label, base in (
        ("chains", "chains", usual),
        ("iterations", "draws", usual),
        ("rows", "data rows", shaped),
        ("ages", "age groups", shaped),
    ):
        seconds, text = measure(case)
        Row.at_most(f"Ten times the {label}", text, base[1], seconds / base[0], 12).emit()


if __name__ == "__main__":
    print(sample(sys.argv[1])) if sys.argv[1:] else main()
