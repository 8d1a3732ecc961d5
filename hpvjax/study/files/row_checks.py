"""Check that a table's rows suit the study's ages, activity groups, dates and programme."""

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.design import TableRow, periods_of, row_weights
from hpvjax.model.formulas import ONE
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import age_label
from hpvjax.study.demography import OLDEST
from hpvjax.study.programmes import Programme
from hpvjax.study.settings import Value
from hpvjax.study.study import Study
from hpvjax.tables.words import (
    CALENDAR_YEAR,
    FALL,
    FIRST_YEAR,
    LAST_YEAR,
    OF_ALL_TYPES,
    STANDARDISED_AGES,
    key,
    parse_period,
)

_LAST_YEAR_WITHOUT_VACCINES = 2006
_END_OF_CHILDHOOD = 15
_VERY_OLD = 85


def usable_rows(study: Study, *, is_stored: bool = False) -> pd.DataFrame:
    """The rows inside the model's ages, once each is known to suit the study."""
    table = study.data
    youngest = study.structure.age_edges[0]
    oldest = study.structure.age_edges[-1]
    groups = study.structure.activities
    ages = age_label(youngest, oldest)
    # A demography has people beyond the model's last age, who take its last group's value.
    has_demography = study.people.demography is not None
    end = max(oldest, OLDEST + 1) if has_demography else oldest
    outside = (table["age_high"] <= youngest) | (table["age_low"] >= end)
    if len(table) and outside.all():
        raise InputError(
            f"{table['origin'].iloc[0]}: neither this row nor any other is inside the model's "
            f"ages, {ages}. Set age_edges under [model]."
        )
    for row in table[outside].itertuples():
        warn(f"{row.origin}: skipped, as the ages {row.age} are outside the model's, {ages}.")
    table = table[~outside].reset_index(drop=True)
    measures = {measure.name: measure for measure in (*study.measures, VACCINATED)}
    given = [name for name, parameter in study.parameters.items() if parameter != Value(0.0)]
    for row in table.itertuples():
        measure = measures[row.measure]
        if study.programme is None:
            problem = _problem_of_time(row, measure, study)
        else:
            problem = _problem_of_date(row)
        if has_demography and pd.notna(row.time):
            problem = "has a time, and a study with a demography is in calendar years. Give a year."
        if row.activity > groups:
            problem = f"found activity {row.activity:g}; the model has {groups} groups."
        if not problem:
            problem = LIKELIHOODS[study.likelihood].problem(row, measure, given)
        if problem:
            raise InputError(f"{row.origin}: {problem}")
        if row.age in STANDARDISED_AGES:
            weights, _ = row_weights(row, study.population, [measure])
            if not weights.any():
                raise InputError(
                    f"{row.origin}: the `standard` of {row.measure} has no weight at the model's "
                    f"ages, {ages}, or above them. Expected some."
                )
        elif not has_demography and _reaches_beyond(row, youngest, oldest):
            warn(f"{row.origin}: only the part of the ages {row.age} inside {ages} is modelled.")
    if study.programme is None:
        # Cancers follow infection by decades, so a country's rates are still those of before.
        lagging = [x.name for x in study.measures if has_demography and x.is_rate and x.standard]
        _warn_of_late_years(table[~table["measure"].isin(lagging)])
        _warn_of_lag(table, study)
    else:
        _check_against_doses(table, study.programme)
    return table


def _reaches_beyond(row: TableRow, youngest: float, oldest: float) -> bool:
    """Return whether people outside the model's ages could change the row's value."""
    if row.unit == OF_ALL_TYPES and row.age == "all":
        # Children have no cases, and the very old too few, to move the types' shares of them.
        return youngest > _END_OF_CHILDHOOD or oldest < _VERY_OLD
    return row.age_low < youngest or oldest < row.age_high


def _problem_of_time(row: TableRow, measure: Measure, study: Study) -> str | None:
    """Return why a row does not suit a study without a programme, or None if it does."""
    if row.unit == FALL or measure == VACCINATED:
        return (
            f"a row of {'a fall' if row.unit == FALL else measure.name} needs the vaccination that "
            'took place. Add programme = "FILE" to the study, or start from the study australia '
            "or us."
        )
    occupied_at_start = {study.history.compartments[0], study.history.infections[0].target}
    starts_empty = (
        not measure.is_rate
        and measure.explained == ONE
        and not occupied_at_start & {*measure.parts}
    )
    if starts_empty and row.time == 0 and row.value > 0:
        return f"{row.measure} is 0 at time 0, the infection's introduction. Expected a later time."
    return None


def _problem_of_date(row: TableRow) -> str | None:
    """Return why a row does not suit a study in calendar years, or None if it does."""
    if pd.notna(row.time):
        return "has a time, and a study with a programme is in calendar years. Give a year instead."
    for column in ("year", "baseline"):
        text = getattr(row, column)
        if pd.isna(text):
            continue
        period = parse_period(text)
        if period is None:
            return f"{column} is '{text:.60}'; expected a year or a period, such as 2003-2006."
        if period[0] > period[1]:
            return f"{column} is {text}, which runs backwards; expected the earlier year first."
        if period[0] < FIRST_YEAR or period[1] > LAST_YEAR:
            return f"{column} is {text}; expected years from {FIRST_YEAR} to {LAST_YEAR}."
    return None


def _warn_of_lag(table: pd.DataFrame, study: Study) -> None:
    is_rate = table["measure"].isin([measure.name for measure in study.measures if measure.is_rate])
    lagged = table[is_rate & table["time"].notna() & ~table["simulated"]]
    if len(lagged):
        warn(
            f"{lagged['origin'].iloc[0]}: a rate at time t is compared with the model a year "
            "earlier, at t - 1, as in the paper. `simulate` has no such lag: to fit its output, "
            "add 1 to the time of each rate."
        )


def _warn_of_late_years(table: pd.DataFrame) -> None:
    for row in table[table["year"].notna() & table["time"].isna()].itertuples():
        years = parse_period(row.year) or map(int, CALENDAR_YEAR.findall(row.year))
        if max(years, default=0) > _LAST_YEAR_WITHOUT_VACCINES:
            warn(
                f"{row.origin}: is dated {row.year}, but the study has no programme, so every row "
                "is compared with the equilibrium before vaccination. If people had been "
                "vaccinated by then, give the study a programme."
            )
            return


def _check_against_doses(table: pd.DataFrame, programme: Programme) -> None:
    """Refuse coverage from before the first dose, and warn of serology from after it."""

    def first_dose(sex: str) -> float:
        years = [
            delivery.first_year
            for delivery in programme.deliveries
            if (sex == "both" or sex in delivery.sexes) and any(delivery.shares)
        ]
        return min(years, default=np.inf)

    is_after = periods_of(table["year"])[:, 1] >= table["sex"].map(first_dose).to_numpy(float)
    has_coverage = (table["measure"] == VACCINATED.name) & (table["value"] > 0)
    too_early = table[~is_after & has_coverage]
    if len(too_early):
        row = next(too_early.itertuples())
        raise InputError(
            f"{row.origin}: {row.value:g}% are vaccinated, but the programme has reached no "
            f"{row.sex} by then. Expected a later year, or an earlier programme."
        )
    is_serology = np.array([key(name).startswith("sero") for name in table["measure"]], bool)
    late = table[is_after & is_serology]
    if len(late):
        warn(
            f"{late['origin'].iloc[0]}: {late['measure'].iloc[0]} is dated after vaccination began "
            f"({len(late)} such rows). Serology cannot tell a vaccine's antibodies from an "
            "infection's, and the model counts only the latter."
        )
