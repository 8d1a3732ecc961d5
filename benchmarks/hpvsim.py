"""A whole forecast for India, beside HPVsim's. Both vaccinate 90% of girls at 9, from 2027 to 2100.

    python -m venv /tmp/hpvsim && /tmp/hpvsim/bin/pip install hpvsim==3.2.1
    HPVSIM_PYTHON=/tmp/hpvsim/bin/python python -m benchmarks hpvsim

The models differ, and HPVsim's is not calibrated here, so only their times are comparable.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hpvjax
from benchmarks.commands import Workplace
from benchmarks.harness import Row

SETTING = {"first_year": 2027, "last_year": 2100, "age": 9, "coverage": 0.9, "seeds": 3}


def indias_people() -> dict:
    demography = hpvjax.load_study("india").people.demography
    years = np.arange(1975, 2105, 5)
    people = demography.people_in(years).sum(axis=1)
    deaths = [
        {"Time": int(year), "Sex": sex, "AgeGrpStart": age, "mx": 1000 * rate}
        for year, by_sex in zip(years, demography.death_rates_in(years), strict=True)
        for sex, rates in zip(("Male", "Female"), by_sex, strict=True)
        for age, rate in enumerate(rates)
    ]
    births = 1000 * people[:, 0] / people.sum(axis=1)
    return {
        "people": {"age": list(range(people.shape[1])), "value": people[0].tolist()},
        "births": {"Year": years.tolist(), "CBR": births.tolist()},
        "deaths": deaths,
    }


def by_hpvsim(python: str) -> tuple[float, str]:
    """Return the least seconds for a pair of runs, and what the pairs give."""
    script = Path(__file__).parent / "peers" / "hpvsim_forecast.py"
    setting = json.dumps(SETTING | indias_people())
    printed = subprocess.check_output([python, "-I", script], input=setting, text=True)
    result = json.loads(printed.splitlines()[-1])
    seconds = min(none["seconds"] + girls["seconds"] for none, girls in result["pairs"])
    averted = [1 - girls["cancers"] / none["cancers"] for none, girls in result["pairs"]]
    return seconds, (
        f"HPVsim {result['version']}: {seconds:.0f} s on one core for one draw of "
        f"{result['agents']:,} agents, with and without the programme. Over {len(averted)} seeds "
        f"it averts {min(averted):.0%} to {max(averted):.0%} of cancers"
    )


def main(scratch: Path, python: str) -> None:
    theirs, against = by_hpvsim(python)
    place = Workplace(scratch)
    line = "vaccinate runs/india --programme=girls.toml --until=2100"
    seconds = min(place.run(line).seconds for _ in range(2))
    ours = f"{seconds:.1f} s on two cores for 1,000 posterior draws, with economics and the report"
    ratio = 1000 * theirs / 2 / seconds
    Row("A forecast for India", ours, against, f"{ratio:,.0f}× the draws a core-second").emit()


if __name__ == "__main__":
    if python := os.environ.get("HPVSIM_PYTHON"):
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder), python)
    else:
        Row("A forecast for India", "", "HPVsim", "left out: HPVSIM_PYTHON is not set").emit()
