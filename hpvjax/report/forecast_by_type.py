"""The section of a forecast's report that says what becomes of each group of HPV types."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import DIED_OUT, level_names
from hpvjax.forecast.overview import headline_rows
from hpvjax.forecast.tables import rows_where
from hpvjax.forecast.words import threshold_in_words, unit_in_words
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.page import Block, Plot
from hpvjax.report.small_panels import Panel, figure_of
from hpvjax.study import numbers
from hpvjax.study.description import standard_in_words

_OTHER_CAUSES = "Other causes"
_ROUNDING = 1e-4  # of all types' value: less than this is no background


def type_section(forecast: Forecast) -> list[Block]:
    """Return the figures and the table by group of types. A study without types has none."""
    study = forecast.study
    if not study.types:
        return []
    table = headline_rows(study, forecast.table)
    subject = threshold_in_words(study.headline)
    bands = ", with 95% bands" if forecast.solved_draws > 1 else ""
    caption = f"Each group's own course of {subject}{bands}."
    blocks: list[Block] = [Plot("types", caption, partial(_courses, forecast, table))]
    # Rates add up over types. Shares do not, since one person can have several.
    if study.headline.is_rate and forecast.programmes:
        caption = f"What remains of {subject} under each programme, by type."
        draw = partial(_remaining, forecast, table)
        blocks.insert(0, Plot("remaining", caption, draw, has_phone_form=True))
    note = (
        "Both sexes and all ages. The fall is against no vaccination in the same year. There is "
        "none where a group may have died out already, and no least coverage where even full "
        "coverage may not eliminate it."
    )
    if forecast.solved_draws > 1:
        note += " These are means over the draws, and impact.csv has their intervals."
    if not forecast.programmes:
        return blocks
    return [*blocks, *_tables(forecast), note, *forecast.by_group_in_words()]


def _tables(forecast: Forecast) -> list[pd.DataFrame]:
    """Return the effect on each group, and its elimination. One table would be too wide."""
    headline = forecast.study.headline
    first, last = level_names(headline)
    means = forecast.summary().set_index(["programme", "type", "quantity"])["mean"]
    effect = {
        first: (f"at the start ({unit_in_words(headline)})", numbers.amount),
        last: ("at the end", numbers.amount),
        "fall": ("fall (%)", numbers.amount),
        "cases_averted": (f"{headline.counted_as} averted", numbers.amount),
    }
    elimination = {
        "R0": ("R0", numbers.amount),
        "reproduction_number": ("reproduction number", numbers.amount),
        "least_coverage": ("least coverage (%)", lambda share: numbers.amount(100 * share)),
    }
    if forecast.solved_draws > 1:
        elimination["probability_of_elimination"] = ("chance of elimination", numbers.chance)
        if means[:, :, DIED_OUT].any():
            elimination[DIED_OUT] = ("chance that it had died out", numbers.chance)

    def table_of(columns: Mapping[str, tuple[str, Callable[[float], str]]]) -> pd.DataFrame:
        rows = []
        for programme, group in product(forecast.programmes, forecast.study.types):
            row = {"programme": programme.name, "types": group.title}
            for quantity, (heading, as_text) in columns.items():
                row[heading] = as_text(means[programme.name, group.name, quantity])
            rows.append(row)
        return pd.DataFrame(rows)

    return [table_of(effect), table_of(elimination)]


def _axis_label(headline: Measure) -> str:
    label = style.axis_label(headline)
    return f"{label}\n{standard_in_words(headline)}" if headline.standard else label


def course(forecast: Forecast, rows: pd.DataFrame, title: str, ylabel: str = "") -> Panel:
    """Return a panel with each programme's rows of a table over time, on an axis from 0."""
    panel = Panel(title, ylabel)
    style.draw_bands(panel, rows, forecast.scenarios.clock.column)
    panel.reach(0)
    return panel


def over_time(forecast: Forecast, panels: list[Panel], ylabel: str = "", **layout: Any) -> Figure:
    return figure_of(panels, forecast.scenarios.clock.axis_title, ylabel, whole_x=True, **layout)


def _courses(forecast: Forecast, table: pd.DataFrame) -> Figure:
    """Return the headline measure over time, in a panel for each group."""
    label = _axis_label(forecast.study.headline)
    panels = [
        course(forecast, rows_where(table, type=group.name), f"{group.title:.32}", label)
        for group in forecast.study.types
    ]
    return over_time(forecast, panels)


def _remaining(forecast: Forecast, table: pd.DataFrame) -> Figure:
    """Return a bar for the start and for each programme's end, in a part for each group."""
    study = forecast.study
    clock = forecast.scenarios.clock
    means = table.set_index([clock.column, "programme", "type"])["mean"]
    bars = {"Before vaccination": means[clock.start, forecast.programmes[0].name, :]}
    for programme in forecast.programmes:
        label = f"{programme.name:.26}, {clock.in_words(clock.end)}"
        bars[label] = means[clock.end, programme.name, :]
    by_type = pd.DataFrame(bars).T
    parts = [(f"{group.title:.28}", by_type[group.name]) for group in study.types]
    colours = style.type_colours(len(parts))
    background = by_type[ALL_TYPES] - by_type.drop(columns=ALL_TYPES).sum(axis=1)
    if (background > _ROUNDING * by_type[ALL_TYPES]).any():
        parts.append((_OTHER_CAUSES, background))
        colours.append(style.GREY)

    left = 0.3 + 0.07 * max(map(len, bars))
    height = 1.1 + 0.4 * len(bars)
    figure, axes = style.one_panel(height, left=left)
    places = range(len(bars))
    so_far = pd.Series(0.0, by_type.index)
    for (label, values), colour in zip(parts, colours, strict=True):
        axes.barh(places, values, left=so_far, color=colour, edgecolor="white", label=label)
        so_far = so_far + values
    axes.set_yticks(places, list(bars))
    axes.set_ylim(style.top_down(len(bars)))
    # A centred label would run off a phone's figure, whose bars start far to the right.
    axes.set_xlabel(
        _axis_label(study.headline).replace(")\n", "), ").replace("\n", " "), loc="right"
    )
    return style.add_legend(figure)
