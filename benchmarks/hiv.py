"""The stand-in table of HIV against household surveys.

    python -m benchmarks.hiv SERIES SURVEYS.csv

The first file has each country's prevalence at 15-49, as `init --hiv` takes it. The second has the
columns `iso3`, `year`, `sex`, `age` and `share`, in per cent and five-year bands.
"""

import sys
from functools import partial
from pathlib import Path

import pandas as pd

from hpvjax.study.files.countries import demography_of, find_country, is_country
from hpvjax.study.files.hiv_stand_in import stand_in_table
from hpvjax.tables.hiv_series import read_series

GOAL = 0.2


def main(series_file: str, surveys_file: str) -> None:
    errors = {}
    for code, survey in pd.read_csv(surveys_file).groupby("iso3"):
        country = find_country(str(code))
        series = read_series(Path(series_file), country.name, partial(is_country, country=country))
        table = stand_in_table(series, demography_of(country))
        both = survey.merge(table, "left", ["year", "sex", "age"], suffixes=("", "_modelled"))
        errors[country.name] = (both["share_modelled"] / both["share"] - 1).abs()
    errors["All"] = pd.concat(errors.values())
    for name, own in errors.items():
        print(
            f"{name}: the error is {own.median():.1%} at the median and {own.max():.0%} at worst, "
            f"in {own.count()} of {len(own)} rows."
        )
    if not errors["All"].median() <= GOAL:
        raise SystemExit(f"The median error is above {GOAL:.0%}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
