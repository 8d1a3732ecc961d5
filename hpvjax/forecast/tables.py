"""From bands and outcomes to the tables of a forecast.

A forecast has hundreds of small parts, so they are plain columns until they are put together.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hpvjax.forecast.bands import Band, band_of
from hpvjax.forecast.outcomes import YEAR_BELOW, Outcome, Outcomes, level_names
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.study import Study

Columns = dict[str, np.ndarray]
_COMPARED = ("fall", "cases_averted", "vaccinated", "reproduction_number")
_DIFFERENCE_COLUMNS = [
    "programme", "against", "quantity", "sex", "age", "mean", "low", "high", "unit",
    "probability_above_zero",
]  # fmt: skip


def columns(**values: object) -> Columns:
    """Return them as columns of one length. A single text or number fills its column."""
    arrays = [np.array(x, object) if isinstance(x, str | list) else x for x in values.values()]
    return dict(zip(values, np.broadcast_arrays(*map(np.asarray, arrays)), strict=True))


def over_time(band: Band, ages: Sequence[str], times: np.ndarray) -> Columns:
    """Return a row for each sex, age and time, from arrays whose first axis is the time."""
    labels = {name: x.repeat(len(times)) for name, x in _people(ages).items()}
    estimates = {name: np.moveaxis(x, 0, -1).ravel() for name, x in band._asdict().items()}
    return labels | {"time": np.resize(times, band.mean.size)} | estimates


def _people(ages: Sequence[str]) -> Columns:
    sexes = np.array(SEXES_AND_BOTH, object)
    return {"sex": sexes.repeat(len(ages)), "age": np.tile(np.array(ages, object), len(sexes))}


def _summarise(outcome: Outcome, ages: Sequence[str]) -> Columns:
    sex, age = outcome.whose
    labels = _people(ages) if outcome.draws.ndim > 1 else columns(sex=[sex], age=[age])
    return labels | {name: np.ravel(x) for name, x in band_of(outcome.draws)._asdict().items()}


def impact_table(outcomes: Outcomes, ages: Sequence[str]) -> Columns:
    return stacked({name: _impact(name, x, ages) for name, x in outcomes.items()}, "quantity")


def _impact(quantity: str, outcome: Outcome, ages: Sequence[str]) -> Columns:
    unreached = np.ravel(np.isinf(outcome.draws).mean(axis=-1))
    notes = [f"{outcome.why_not} in {x:.1%} of draws" if x else "" for x in unreached]
    if quantity == YEAR_BELOW:
        always = float((outcome.draws <= outcome.start).mean())
        notes = [f"reached in {1 - unreached[0]:.1%} of draws"]
        if always:
            notes[0] += f"; always below it in {always:.1%}"
    if outcome.draws.shape[-1] == 1:
        notes = [outcome.why_not if x else "" for x in unreached]
    table = _summarise(outcome, ages)
    if quantity.startswith("probability"):
        table["low"] = table["high"] = np.full_like(table["mean"], np.nan)
    if quantity in ("new_equilibrium", "years_to_equilibrium"):
        # The draws that did settle are the quick ones, so they bound nothing.
        table["low"] = np.where(np.isnan(table["mean"]), np.nan, table["low"])
    return columns(**table, unit=outcome.unit, note=notes)


def compared_quantities(measure: Measure) -> tuple[str, ...]:
    return level_names(measure)[1], *_COMPARED


def differences_table(
    measure: Measure, outcomes: Mapping[str, Outcomes], ages: Sequence[str]
) -> Columns:
    """Each programme minus each earlier one, on the same draws."""
    tables = (
        [{name: np.empty(0, object) for name in _DIFFERENCE_COLUMNS}] if len(outcomes) < 2 else []
    )
    for (against, first), (name, second) in itertools.combinations(outcomes.items(), 2):
        for quantity in compared_quantities(measure):
            with np.errstate(invalid="ignore"):
                gap = second[quantity].draws - first[quantity].draws
            is_defined = np.isfinite(gap)
            table = _summarise(Outcome(np.where(is_defined, gap, np.inf)), ages)
            above = (is_defined & (gap > 0)).sum(axis=-1) / np.maximum(is_defined.sum(axis=-1), 1)
            tables.append(
                columns(
                    programme=name,
                    against=against,
                    quantity=quantity,
                    **table,
                    unit="percentage points" if quantity == "fall" else first[quantity].unit,
                    probability_above_zero=np.where(np.isnan(table["mean"]), np.nan, above.ravel()),
                )
            )
    return _concatenated(tables)


def _concatenated(tables: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def stacked(tables: Mapping[str, Columns], column: str) -> Columns:
    """One below the other, with their names in a new first column."""
    return _concatenated([columns(**{column: name}, **table) for name, table in tables.items()])


def stack(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """The same for whole tables."""
    return pd.concat(tables, names=[column]).reset_index(0).reset_index(drop=True)


def by_type(study: Study, tables: Mapping[str, Columns]) -> Columns:
    """One table for each reported type set, as one. It has the column `type` if the study has."""
    return stacked(tables, "type") if study.types else tables[ALL_TYPES]


def of_one_draw(table: pd.DataFrame) -> pd.DataFrame:
    """The table without intervals or chances, which take many draws."""
    is_chance = table["quantity"].str.startswith("probability")
    table = table[~is_chance].drop(
        columns=["low", "high", "probability_above_zero"], errors="ignore"
    )
    return table.rename(columns={"mean": "value"})


def rows_where(table: pd.DataFrame, **wanted: str) -> pd.DataFrame:
    """The rows with these labels. Each test is made only on the rows that are left."""
    places = np.arange(len(table))
    for name, label in wanted.items():
        places = places[np.asarray(table[name].array)[places] == label]
    return table.iloc[places]


def of_all_types(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of all types together, as a study without types would have them."""
    if "type" not in table:
        return table
    return rows_where(table, type=ALL_TYPES).drop(columns="type").reset_index(drop=True)
