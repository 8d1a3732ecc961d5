"""How sampling grows with the problem. Each case has a process of its own."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import hpvjax
from benchmarks.harness import Row, configure, run_python
from hpvjax.validation.synthetic import PAPER_TRUTH

USUAL = {"chains": 64, "iterations": 2000}


def study_with(rows: int = 22, ages: int = 9) -> hpvjax.Study:
    """Ages 0-89 allow ten times the age groups, and narrow rows ten times the data.

    The data are the model's own, with noise, so that each size has a posterior of one shape.
    """
    edges = np.linspace(0, 90, ages + 1)
    middles = edges[:-1] + 45 / ages
    study_of = partial(
        hpvjax.load_study,
        "hpv6-11",
        model={"age_edges": edges.tolist()},
        parameters={"age_rates": np.interp(middles, [10, 20, 45], [0.1, 6, 1]).tolist()},
    )
    truth = hpvjax.simulate(study_of(), PAPER_TRUTH).observables.query("measure == 'incidence'")
    bands = [
        (sex, f"{first}-{first + width}", np.interp(first + (width + 1) / 2, middles, own["value"]))
        for width in (2, 3, 4)
        for first in range(15, 56)
        for sex, own in truth.groupby("sex")
    ]
    data = pd.DataFrame(bands[:rows], columns=["sex", "age", "value"]).assign(measure="incidence")
    data["value"] *= np.random.default_rng(0).lognormal(0, 0.1, rows)
    return study_of(data=data)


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
