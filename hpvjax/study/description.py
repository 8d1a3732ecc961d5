"""The parts of a study as tables and sentences, for `describe` and for reports."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hpvjax.likelihoods.design import periods_of
from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.parameters import define
from hpvjax.model.structure import Structure, age_label
from hpvjax.study.people import People
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme
from hpvjax.study.settings import Parameter
from hpvjax.tables.words import band_label, period_label

NO_THRESHOLD = (
    "In this history R0 is no test of elimination: infection can persist although R0 is below 1."
)
_WIDTH = 100


class Text(str):
    """Shows as it would print, in a notebook or at the prompt."""

    def __repr__(self) -> str:
        return str(self)


def as_text(sections: Mapping[str, Sequence[str | pd.DataFrame]]) -> Text:
    def lines(block: str | pd.DataFrame) -> list[str]:
        if isinstance(block, str):
            return textwrap.wrap(block, _WIDTH - 2)
        cells = [list(block), *block.map(str).to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]

    parts = (
        "\n  ".join([heading, *(line for block in blocks for line in lines(block))])
        for heading, blocks in sections.items()
    )
    return Text("\n\n".join(parts))


def population(structure: Structure, people: People) -> str:
    shares = ", ".join(f"{share:.0%}" for share in people.activity_shares)
    sizes = "their widths" if people.population is None else "the population given"
    mixing = f"The age gap between partners is {structure.age_gap} groups."
    if structure.age_mixing == "gaps":
        mixing = "Partners are chosen by their age gap, in years."
    return (
        f"The population is heterosexual and stable, aged {structure.age_edges[0]:g} to "
        f"{structure.age_edges[-1] - 1:g} in {structure.ages} groups that are sized by {sizes}, "
        f"with activity groups of {shares} that people keep for life. {mixing}"
    )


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
    return pd.DataFrame([{"flow": f.name, "rate a year": str(f.rate)} for f in history.flows])


def measures_table(measures: Sequence[Measure]) -> pd.DataFrame:
    def definition(measure: Measure) -> str:
        kind = "the flow" if measure.is_rate else "the share in"
        text = f"{kind} {' + '.join(measure.parts)}" if measure.parts else "the share"
        text += f", which explains {measure.explained} of it" * (measure.explained != ONE)
        return text + f", times {measure.times}" * (measure.times != ONE)

    return pd.DataFrame(
        [
            {"measure": m.name, "label": m.title, "unit": m.unit, "is": definition(m)}
            for m in measures
        ]
    )


def programme(one: Programme | None) -> list[str | pd.DataFrame]:
    if one is None:
        return ["None. The data are taken to be from before vaccination."]
    return [one.in_words(), one.table()]


def meaning(name: str, notes: Mapping[str, str]) -> str:
    """What hpvjax knows of a parameter, and what its file says beside it."""
    known, note = define(name).meaning, notes.get(name, "")
    return note if note.startswith(known) else ". ".join(filter(None, (known, note)))


def parameter_table(parameters: Mapping[str, Parameter], notes: Mapping[str, str]) -> pd.DataFrame:
    def kind_and_setting(p: Parameter) -> tuple[str, str]:
        if isinstance(p, Formula):
            return "formula", str(p)
        knots = f", at the ages {', '.join(f'{age:g}' for age in p.knots)}" if p.knots else ""
        setting = f"{p}, by {p.by}" if p.by else f"{p}{knots}"
        return "prior" if isinstance(p, Prior) else "fixed", setting

    rows = [(name, meaning(name, notes), *kind_and_setting(p)) for name, p in parameters.items()]
    return pd.DataFrame(rows, columns=["parameter", "meaning", "kind", "setting"])


def data_line(data: pd.DataFrame) -> str:
    """What was understood, to be checked at a glance."""
    counts = data.groupby(["measure", "unit"], sort=False).size()
    measures = ", ".join(
        f"{rows} of {measure} ({unit})" for (measure, unit), rows in counts.items()
    )
    years, times = periods_of(data["year"].dropna()), data["time"].dropna()
    when = f"time {times.min():g} to {times.max():g}" if len(times) else "no years"
    if np.isfinite(years).any():
        when = f"years {period_label(np.nanmin(years), np.nanmax(years))}"
    ages = band_label(data["age_low"].min(), data["age_high"].max())
    return f"Read {len(data)} row{'s' * (len(data) != 1)}: {measures}; ages {ages}; {when}."


def data_table(data: pd.DataFrame, in_calendar_time: bool) -> pd.DataFrame:
    def spans(rows: pd.DataFrame) -> dict[str, object]:
        youngest, oldest = rows["age_low"].min(), rows["age_high"].max()
        times, years = rows["time"].dropna(), periods_of(rows["year"].dropna())
        when = f"time {times.min():g} to {times.max():g}" if len(times) else "equilibrium"
        return {
            "rows": len(rows),
            "ages": age_label(youngest, oldest),
            "when": period_label(years.min(), years.max())
            if in_calendar_time and len(years)
            else when,
        }

    groups = data.groupby(["measure", "unit", "sex"], sort=False)
    return pd.DataFrame(
        [{"measure": m, "unit": unit, "sex": sex, **spans(x)} for (m, unit, sex), x in groups]
    )
