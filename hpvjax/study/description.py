"""The parts of a study as tables and sentences, for `describe` and for reports."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import VACCINATED, History, Measure
from hpvjax.model.parameters import define
from hpvjax.model.structure import STANDARDS, Structure, age_label
from hpvjax.model.types import ALL_TYPES, TypeGroup, by_number
from hpvjax.study.groups import own_settings
from hpvjax.study.learning import LearntPrior, local_sd
from hpvjax.study.people import People
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme, ScreeningKeys
from hpvjax.study.settings import Parameter
from hpvjax.tables.words import (
    STANDARDISED,
    STANDARDISED_AGES,
    band_label,
    period_label,
    standard_of,
)

NO_THRESHOLD = (
    "In this history R0 is no test of elimination: infection can persist although R0 is below 1."
)
Blocks: TypeAlias = list[str | pd.DataFrame]
_WIDTH = 100
_STANDARDS: dict = {STANDARDS["who"]: "WHO standard", STANDARDS["segi"]: "Segi standard"}


class Text(str):
    """Shows as it would print, in a notebook or at the prompt."""

    def __repr__(self) -> str:
        return str(self)


def as_text(sections: Mapping[str, Sequence[str | pd.DataFrame]]) -> Text:
    """Lay out each section that is not empty as a heading, with its blocks indented below."""
    parts = (
        "\n  ".join([heading, *(line for block in blocks for line in _lines(block))])
        for heading, blocks in sections.items()
        if blocks
    )
    return Text("\n\n".join(parts))


def _lines(block: str | pd.DataFrame) -> list[str]:
    """Wrap a paragraph, or align a table's columns."""
    if isinstance(block, str):
        return textwrap.wrap(block, _WIDTH - 2)
    rows = [list(block.columns), *block.map(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def population(structure: Structure, people: People) -> str:
    shares = ", ".join(f"{share:.0%}" for share in people.activity_shares)
    sizes = "their widths" if people.population is None else "the population given"
    if people.demography:
        sizes = f"the people of {people.population_year}"
    mixing = f"The age gap between partners is {structure.age_gap} groups."
    if structure.age_mixing == "gaps":
        mixing = "Partners are chosen by their age gap, in years."
    ageing = "People leave each age group at a constant rate, as in the paper."
    if structure.has_cohorts:
        ageing = "People age as birth cohorts, by a year at each turn of the year."
    counted = ""
    if people.demography:
        source = "the study's own table"
        if people.demography.country:
            source = (
                f"the UN's World Population Prospects 2024 for {people.demography.country} (medium "
                "variant, CC BY 3.0 IGO)"
            )
        counted = f" A forecast counts each year's own people, from {source}."
    return (
        f"The population is heterosexual and stable, aged {structure.age_edges[0]:g} to "
        f"{structure.age_edges[-1] - 1:g} in {structure.ages} groups that are sized by {sizes}, "
        f"with activity groups of {shares} that people keep for life. {ageing} {mixing}{counted}"
    )


def types(groups: Sequence[TypeGroup], parameters: Mapping[str, Parameter]) -> Blocks:
    own = {x: ", ".join(own_settings(x.name, parameters)) or "none" for x in groups}
    rows = [(x.name, by_number(x.members), x.title, own[x]) for x in groups]
    table = pd.DataFrame(rows, columns=["group", "members", "label", "own parameters"])
    sharing = "Each member spreads by itself. A parameter that is not its group's own is shared."
    return [table, sharing] if groups else []


def compartments(history: History) -> str:
    labels = dict(history.labels)
    named = [
        f"{name} ({labels[name]})" if name in labels else name for name in history.compartments
    ]
    infectious = [name if x == ONE else f"{name} (weight {x})" for name, x in history.infectious]
    return (
        f"The compartments are {', '.join(named)}. People enter {history.compartments[0]}. "
        f"Infection comes from {', '.join(infectious)}."
    )


def flows_table(history: History) -> pd.DataFrame:
    rates = {x.name: x.rate if x.constant or x.slope else "by treatment" for x in history.flows}
    return pd.DataFrame({"flow": rates.keys(), "rate a year": map(str, rates.values())})


def stratum(people: People) -> dict[str, list[str]]:
    """Return the section on the stratum. A study without one has none."""
    one = people.stratum
    if one is None:
        return {}
    peak = one.table.loc[one.table["share"].idxmax()]
    when = "It is the same in every year."
    if one.changes:
        when = (
            f"The equilibrium takes the shares of {one.first_year} as if they had always held, and "
            f"those of {one.last_year} stay for ever."
        )
    return {
        "Stratum": [
            f"A {'stand-in ' * one.stand_in}table imposes the share of people in {one.name}. Its "
            f"highest is {peak['share']:.3g}%, in {peak['sex']}s aged "
            f"{band_label(peak['age_low'], peak['age_high'])} in {peak['year']}. {when} Partners "
            "are chosen without regard to it."
        ]
    }


def screening(declared: ScreeningKeys) -> dict[str, list[pd.DataFrame]]:
    """Return a section with a table of the tests and one of the pathways, if there are any."""

    def cell(setting: object) -> str:
        if isinstance(setting, dict):
            return "; ".join(f"{part}: {cell(x)}" for part, x in setting.items())
        if isinstance(setting, list):
            return ", then ".join(setting)
        return f"{setting:g}" if isinstance(setting, float) else str(setting)

    rows: dict[str, list[dict]] = {"tests": [], "pathways": []}
    for (section, name), table in declared.items():
        rows[section].append({section[:-1]: name} | {key: cell(x) for key, x in table.items()})
    return {"Screening": [pd.DataFrame(x) for x in rows.values() if x]} if declared else {}


def measures_table(measures: Sequence[Measure]) -> pd.DataFrame:
    def definition(measure: Measure) -> str:
        kind = "the flow" if measure.is_rate else "the share in"
        text = f"{kind} {' + '.join(measure.parts)}" if measure.parts else "the share"
        if measure.explained != ONE:
            text += f", which explains {measure.explained} of it"
        if measure.times != ONE:
            text += f", times {measure.times}"
        if measure.standard:
            text += f"; standardised by age ({standard_in_words(measure)})"
        if measure.threshold:
            text += f", with a threshold of {measure.threshold:g}"
            text += " on that standard" if measure.standard else ""
        return text

    rows = [(x.name, x.title, x.unit, definition(x)) for x in measures]
    return pd.DataFrame(rows, columns=["measure", "label", "unit", "is"])


def standard_in_words(measure: Measure, age: str = STANDARDISED) -> str:
    """Return the name of a measure's standard population, or of that which a row's age asks for."""
    return _STANDARDS.get(standard_of(age, measure), "the study's own standard")


def age_in_words(measure: Measure, age: str) -> str:
    """Return a row's ages as figures label them: a standardised row goes by its standard."""
    return standard_in_words(measure, age) if age in STANDARDISED_AGES else age


def standardised_rates(measures: Sequence[Measure], fitted: pd.DataFrame) -> list[str]:
    """Return a sentence for each standardised row of a fit's table, on the row's own standard."""
    by_name = {measure.name: measure for measure in measures}
    sentences = []
    for row in fitted[fitted["age"].isin(STANDARDISED_AGES)].to_dict("records"):
        measure = by_name.get(row["measure"], VACCINATED)
        standard = standard_in_words(measure, row["age"])
        whose = "both sexes" if row["sex"] == "both" else f"{row['sex']}s"
        labels = [row.get(column) for column in ("type", "among", "year")]
        which = "".join(f", {x}" for x in labels if pd.notna(x) and x != ALL_TYPES)
        sentence = (
            f"{measure.title} in {whose}{which}, age-standardised ({standard}), is "
            f"{row['value']:g} {row['unit']} in the data, and {row['model']:.3g} (95%: "
            f"{row['model_low']:.3g} to {row['model_high']:.3g}) in the model."
        )
        if measure.standard and standard_in_words(measure) != standard:
            sentence += f" Forecasts are on another standard ({standard_in_words(measure)})."
        sentences.append(sentence)
    return sentences


def programme(one: Programme | None, nobody_vaccinated: bool = False) -> Blocks:
    if nobody_vaccinated:
        return ["None. The study says that nobody was vaccinated."]
    if one is None:
        return ["None. The data are taken to be from before vaccination."]
    return [one.in_words(), one.table()]


def meaning(name: str, notes: Mapping[str, str]) -> str:
    """Return what hpvjax knows of a parameter, and what its file says beside it."""
    known = define(name).meaning
    note = notes.get(name, "")
    if note.startswith(known):  # a file that hpvjax wrote already gives the meaning
        return note
    return ". ".join(text for text in (known, note) if text)


def learning(learnt: LearntPrior | None) -> dict[str, Blocks]:
    """Return the section on what was learnt from earlier fits. Without any there is none."""
    if learnt is None or not learnt.inherited:
        return {}
    lessons = learnt.lessons
    sources = ", ".join(f"{x.name} ({len(x.rows)})" for x in lessons.sources)
    origin = (
        f"These priors are learnt from {lessons.name}, with their correlations. Behind that are "
        f"these studies, in order, with their numbers of rows: {sources}. A place differs from the "
        "common value by the local sd, on the scale of the log or, between two bounds, the logit."
    )
    rows = [
        (x, str(learnt.marginals[x]), local_sd(lessons.local, x), lessons.teachers_of(x))
        for x in learnt.inherited
    ]
    columns = ["parameter", "median (95%)", "local sd", "narrowed most by"]
    return {"Learnt from earlier fits": [origin, pd.DataFrame(rows, columns=columns)]}


def parameter_table(
    parameters: Mapping[str, Parameter], notes: Mapping[str, str], learnt: Mapping[str, list[Prior]]
) -> pd.DataFrame:
    def row(name: str, p: Parameter) -> tuple[str, ...]:
        means = meaning(name, notes)
        if name in learnt:  # the rest of its comment gives the source of a prior that is not used
            return name, means.partition(". ")[0], "learnt", "; ".join(map(str, learnt[name]))
        if isinstance(p, Formula):
            return name, means, "formula", str(p)
        knots = f", at the ages {', '.join(f'{age:g}' for age in p.knots)}" if p.knots else ""
        setting = f"{p}, by {p.by}" if p.by else f"{p}{knots}"
        return name, means, "prior" if isinstance(p, Prior) else "fixed", setting

    rows = [row(name, parameter) for name, parameter in parameters.items()]
    return pd.DataFrame(rows, columns=["parameter", "meaning", "kind", "setting"])


def r0_in_words(draws: np.ndarray, groups: Sequence[TypeGroup], decides: bool) -> list[str]:
    """Return a sentence on each group's R0, given draws of it. A study without priors has one."""
    names = [f"R0 of {group.name}" for group in groups] or ["R0"]
    levels = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=0)
    sentences = [
        f"Under the prior, {name} has a median of {median:.3g} (95%: {low:.3g} to {high:.3g})."
        if len(draws) > 1
        else f"{name} is {median:.4g}."
        for name, low, median, high in zip(names, *levels, strict=True)
    ]
    return sentences if decides else [*sentences, NO_THRESHOLD]


def data_line(data: pd.DataFrame) -> str:
    """Sum up a table in one sentence, so that the user can check how it was read."""
    counts = data.groupby(["measure", "unit"], sort=False).size()
    measures = ", ".join(
        f"{rows} of {measure} ({unit})" for (measure, unit), rows in counts.items()
    )
    when = _dates_of(data, "years ") or "no years"
    ages = _ages_of(data, band_label)
    noun = "row" if len(data) == 1 else "rows"
    return f"Read {len(data)} {noun}: {measures}; ages {ages}; {when}."


def _dates_of(rows: pd.DataFrame, prefix: str = "") -> str:
    """Return the span of the rows' years, after the prefix; or else that of their times, if any."""
    years = periods_of(rows["year"].dropna())
    times = rows["time"].dropna()
    if len(years):
        return prefix + period_label(years.min(), years.max())
    return f"time {times.min():g} to {times.max():g}" if len(times) else ""


def _ages_of(rows: pd.DataFrame, label: Callable[[float, float], str]) -> str:
    """Return the span of the rows' bands, and then each of their standardised ages."""
    is_standardised = rows["age"].isin(STANDARDISED_AGES)
    ages = list(rows.loc[is_standardised, "age"].unique())
    bands = rows[~is_standardised]
    if len(bands):
        ages.insert(0, label(bands["age_low"].min(), bands["age_high"].max()))
    return ", ".join(ages)


def data_rows(
    data: pd.DataFrame, likelihood: str, first_year: int | None, groups: Sequence
) -> Blocks:
    """Return the number of rows, their ages and dates, for each measure, type, unit and sex."""
    if data.empty:
        return ["None. It can be simulated, but not calibrated."]
    keys = ["measure", "unit", "sex"]
    if groups and "type" in data:
        keys.insert(1, "type")
    if data["among"].notna().any():
        keys.insert(-2, "among")
    summaries = []
    for values, alike in data.fillna({"among": "all"}).groupby(keys, sort=False):
        when = _dates_of(alike if first_year else alike.assign(year=None)) or "equilibrium"
        summaries.append((*values, len(alike), _ages_of(alike, age_label), when))
    table = pd.DataFrame(summaries, columns=[*keys, "rows", "ages", "when"])
    return [table, LIKELIHOODS[likelihood].explanation]
