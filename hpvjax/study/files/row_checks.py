"""Check that a table's rows suit the study's ages, activity groups, dates and programme."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.rows import TableRow, row_weights, years_in
from hpvjax.model.formulas import ONE
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import age_label
from hpvjax.study.demography import OLDEST
from hpvjax.study.settings import Value
from hpvjax.study.study import Study
from hpvjax.tables import words
from hpvjax.tables.words import FALL, OF_ALL_TYPES, STANDARDISED_AGES

_SEROLOGY = re.compile(r"(?i)\bsero|antibod")
_END_OF_CHILDHOOD = 15
_VERY_OLD = 85
# From about this age, deaths of those who fell ill earlier can outnumber the new cases.
_DEATHS_MAY_EXCEED_FROM = 65


def with_usable_rows(study: Study, *, is_stored: bool = False) -> Study:
    """Return the study with the rows inside its ages, once each is known to suit it.

    Rows that a run stored were fitted as they are, so a doubt about them is only a warning.
    """
    table = _inside_ages(study)
    study = replace(study, data=table)
    measures = {measure.name: measure for measure in (*study.measures, VACCINATED)}
    given = [name for name, parameter in study.parameters.items() if parameter != Value(0.0)]
    doubts = []
    for row in table.itertuples():
        measure = measures[row.measure]
        problem = _problem(row, measure, study)
        problem = problem or LIKELIHOODS[study.likelihood].problem(row, measure, given)
        if problem:
            raise InputError(f"{row.origin}: {problem}")
        doubts += [f"{row.origin}: {doubt}" for doubt in _doubts(row, measure, study)]
    if table[["among", "born"]].notna().any(axis=None):
        _ = study.design  # which refuses a row that is of nobody
    doubts += _serology_after_doses(study) + _deaths_above_cases(table, study)
    if doubts and not is_stored:
        raise InputError(doubts[0])
    if doubts:
        warn(f"This run was fitted to a row that a new study may not have. {doubts[0]}")
    is_rate = table["measure"].isin([measure.name for measure in study.measures if measure.is_rate])
    for origin in table["origin"][is_rate & table["time"].notna() & ~table["simulated"]].head(1):
        warn(
            f"{origin}: a rate at time t is compared with the model a year earlier, at t - 1, as "
            "in the paper. `simulate` has no such lag: to fit its output, add 1 to the time of "
            "each rate."
        )
    return study


def _inside_ages(study: Study) -> pd.DataFrame:
    table = study.data
    youngest, *_, oldest = study.structure.age_edges
    ages = age_label(youngest, oldest)
    # A demography has people beyond the model's last age, who take its last group's value.
    end = oldest if study.people.demography is None else max(oldest, OLDEST + 1)
    outside = (table["age_high"] <= youngest) | (table["age_low"] >= end)
    if len(table) and outside.all():
        raise InputError(
            f"{table['origin'].iloc[0]}: neither this row nor any other is inside the model's "
            f"ages, {ages}. Set age_edges under [model]."
        )
    for row in table[outside].itertuples():
        warn(f"{row.origin}: skipped, as the ages {row.age} are outside the model's, {ages}.")
    return table[~outside].reset_index(drop=True)


def _problem(row: TableRow, measure: Measure, study: Study) -> str | None:
    """Return why the study has no value to compare with a row, or None if it has one."""
    groups, youngest = study.structure.activities, study.structure.age_edges[0]
    if row.activity > groups:
        return f"found activity {row.activity:g}; the model has {groups} groups."
    if pd.notna(row.time) and (study.programme or study.people.demography is not None):
        cause = "a programme" if study.programme else "a demography"
        return f"has a time, and a study with {cause} is in calendar years. Give a year instead."
    stratum = study.people.stratum
    if stratum and stratum.changes and pd.isna(row.year):
        return (
            f"has no year, and the share of {stratum.name} changes from {stratum.first_year} to "
            f"{stratum.last_year}. Give every row its year, as in a column `year`."
        )
    if stratum and measure == stratum.measure and _ages(row)[0] < youngest:
        return (
            f"the ages {row.age} begin below the model's first, {youngest:g}, so it has no share "
            f"of {stratum.name} for them. Expected ages from {youngest:g} up."
        )
    if row.age in STANDARDISED_AGES and not row_weights(row, study.population, [measure])[0].any():
        return (
            f"the `standard` of {row.measure} has no weight at the model's ages, or above them. "
            "Expected some."
        )
    if study.programme is None:
        return _problem_without_programme(row, measure, study)
    if measure == VACCINATED and row.value > 0:
        begun = [x for x in study.programme.deliveries if x.first_year <= years_in(row.year)[1]]
        if not any(row.sex in ("both", *x.sexes) and any(x.shares) for x in begun):
            return (
                f"{row.value:g}% are vaccinated, but the programme has reached no {row.sex} by "
                "then. Expected a later year, or an earlier programme."
            )
    return None


def _doubts(row: TableRow, measure: Measure, study: Study) -> Iterator[str]:
    """Yield each reason why the model's value is likely not what the row measured."""
    youngest, *_, oldest = study.structure.age_edges
    low, high = _ages(row)
    if row.unit == OF_ALL_TYPES and row.age == "all":
        # Children have no cases, and the very old too few, to move the types' shares of them.
        reaches_beyond = youngest > _END_OF_CHILDHOOD or oldest < _VERY_OLD
    else:
        reaches_beyond = row.age not in STANDARDISED_AGES and (low < youngest or oldest < high)
    if reaches_beyond and study.people.demography is None:
        inside = age_label(max(low, youngest), min(high, oldest))
        yield (
            f"the ages {words.band_label(low, high)} reach beyond the model's, "
            f"{age_label(youngest, oldest)}, and the study does not know how many people that "
            f"adds. If the value is of {inside} alone, write that. Otherwise add "
            'country = "NAME" or a demography, or widen age_edges.'
        )
    is_late = years_in(row.year)[1] > words.LAST_YEAR_UNVACCINATED and pd.isna(row.time)
    is_unknown = study.programme is None and not study.nobody_vaccinated
    if is_late and is_unknown and measure.parts and not words.is_of_cancer(measure):
        yield (
            f"is dated {row.year}, when people may have been vaccinated, and the study has no "
            'programme. Give it the one that took place, or write programme = "none" if nobody '
            "had been vaccinated."
        )


def _serology_after_doses(study: Study) -> list[str]:
    """Describe each row of antibodies in people of whom some may have been vaccinated."""
    names = [x.name for x in study.measures if _SEROLOGY.search(f"{x.name} {x.label}")]
    rows = study.data.dropna(subset="year")
    rows = rows[rows["measure"].isin(names) & (rows["among"] != "unvaccinated")]
    if study.programme is None or rows.empty:
        return []
    dating = study.ageing_by("cohorts").dating  # real people have birthdays, whatever the model
    return [
        f"{row.origin}: {row.measure} is of people whom vaccination had reached by {row.year}. "
        "Serology cannot tell a vaccine's antibodies from an infection's, and the model counts "
        'only the latter. If none of them was vaccinated, give the row among = "unvaccinated". '
        "Otherwise leave it out, as with `where`."
        for row in rows.itertuples()
        if (dating.shares(row) * dating.vaccinated).any()
    ]


def _ages(row: TableRow) -> tuple[float, float]:
    """Return the row's half-open band of ages, narrowed to those that its birth cohorts have."""
    if pd.isna(row.born):
        return row.age_low, row.age_high
    born, (first, last) = years_in(row.born), years_in(row.year)
    if pd.notna(row.baseline):
        first = min(first, years_in(row.baseline)[0])
    return max(row.age_low, first - born[1]), min(row.age_high, last - born[0] + 1)


def _deaths_above_cases(table: pd.DataFrame, study: Study) -> list[str]:
    """Describe where more die of cancer than fall ill, over the ages that have both rates."""
    per = {x.name: x.per for x in study.measures if words.is_of_cancer(x)}
    deaths = [name for name in per if words.words_in(name) & words.DEATHS]
    if len(per) != 2 or len(deaths) != 1:  # of several cancers, nothing says whose deaths they are
        return []
    (cases,) = per.keys() - deaths
    rows = table.assign(type=study.types_of_rows)
    rows = rows[rows["measure"].isin(per) & ~rows["unit"].isin(words.COMPARING)]
    rows = rows[(rows["age_low"] < _DEATHS_MAY_EXCEED_FROM) & ~rows["simulated"]]
    rows = rows.assign(rate=rows["value"] / rows["measure"].map(per).astype(float) * per[cases])
    rows = rows.assign(age=rows["age"].replace(list(STANDARDISED_AGES), words.STANDARDISED))
    found = []
    for _, group in rows.groupby(["sex", "type", "among", "born"], dropna=False):
        rates = group.pivot_table("rate", "age", "measure").reindex(columns=[cases, *deaths])
        falling_ill, dying = rates.dropna().mean()
        if dying > falling_ill * (1 + 1e-9):
            origin = group["origin"][group["measure"] != cases].iloc[0]
            found.append(
                f"{origin}: mortality is above incidence, with {deaths[0]} at {dying:.3g} and "
                f"{cases} at {falling_ill:.3g} per {per[cases]}, on average over their common "
                f"ages ({', '.join(rates.dropna().index):.60}). Are they swapped, or in other "
                "units?"
            )
    return found


def _problem_without_programme(row: TableRow, measure: Measure, study: Study) -> str | None:
    """Return why a row does not suit a study without a programme, or None if it does."""
    is_fall = row.unit == FALL and study.first_year is None
    if is_fall or measure == VACCINATED or row.among == "vaccinated":
        return (
            f"a row of {'a fall' if is_fall else 'vaccinated people'} needs the "
            'vaccination that took place. Add programme = "FILE" to the study, or start from the '
            "study australia or us."
        )
    occupied_at_start = {study.history.compartments[0], study.history.infections[0].target}
    is_plain_share = not measure.is_rate and measure.explained == ONE
    if is_plain_share and occupied_at_start.isdisjoint(measure.parts) and row.time == 0 < row.value:
        return f"{row.measure} is 0 at time 0, the infection's introduction. Expected a later time."
    return None
