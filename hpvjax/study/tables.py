"""Data tables."""

from pathlib import Path

import numpy as np
import pandas as pd

from hpvjax.errors import InputError

OPTIONAL_NUMBERS = ("lower", "upper", "time", "activity", "tested", "cases", "person_years")


def read_table(path: Path) -> pd.DataFrame:
    """A table in the clean format, with `age_low`, `age_high` and each row's `origin` added."""
    try:
        table = pd.read_csv(path)
        ages = table["age"].str.split("-", expand=True).astype(float)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as a data table ({error}).") from None
    table = table.assign(age_low=ages[0], age_high=ages[1] + 1, simulated=False)
    table["origin"] = [f"{path.name}, row {row + 2}" for row in table.index]
    return table.assign(**{name: np.nan for name in OPTIONAL_NUMBERS if name not in table})


def clean_table(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that are written to a file."""
    return table.drop(columns=["age_low", "age_high", "origin", "simulated"]).dropna(
        axis="columns", how="all"
    )
