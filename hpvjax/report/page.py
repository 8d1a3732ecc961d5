"""A report: one self-contained HTML page, and its figures as files."""

import base64
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from hpvjax.report.chart import Chart
from hpvjax.report.svg import NARROW, svg_of
from hpvjax.storage.folders import FIGURES, REPORT, Folder, open_folder

_MOST_TABLE_ROWS = 200


class Plot(NamedTuple):
    """A figure of a page. `name` is its file's, without `.svg`."""

    name: str
    caption: str
    chart: Chart
    bands: Sequence[str] = ()  # the programmes among whose bands the reader may choose


class Controls(dict):
    """What `prices.js` needs to work out the results at the reader's own prices."""


Block: TypeAlias = str | list[str] | pd.DataFrame | Plot | Controls  # text is a paragraph
Section: TypeAlias = Iterable[Block]


@dataclass
class Page:
    """The content of a report: a verdict, and then sections of blocks under their headings.

    The verdict is shown in red unless the results are `sound`. The first `brief` sections stand
    with it on one sheet, before an appendix. Most `contents` are generators, so that whoever wants
    one figure need not wait for those after it.
    """

    title: str
    verdict: Sequence[str]
    sound: bool
    contents: Mapping[str, Section]
    brief: int = 0
    chosen: str = ""  # the row of the brief's table that stands out

    @cached_property
    def sections(self) -> dict[str, list[Block]]:
        """The contents that have anything to show."""
        return {heading: blocks for heading, x in self.contents.items() if (blocks := list(x))}

    @property
    def blocks(self) -> list[Block]:
        return list(chain.from_iterable(self.sections.values()))

    @property
    def plots(self) -> list[Plot]:
        return [block for block in self.blocks if isinstance(block, Plot)]

    def write_into(self, path: Path, warnings: Sequence[str], *, overwrite: bool) -> None:
        """Write the page alone, into a folder that may hold the results that it is of."""
        with open_folder(path, "report", (), overwrite=overwrite, warnings=warnings) as folder:
            self.write(folder)

    def write(self, folder: Folder) -> None:
        """Add the page and its figures to the folder's results."""
        wide = {x.name: svg_of(x.chart) for x in self.plots}
        script = Path(__file__).with_name("prices.js").read_text("utf-8")
        loader = jinja2.FileSystemLoader(Path(__file__).parent)
        jinja = jinja2.Environment(
            loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
        )
        jinja.filters.update(cell=format_cell, prose=_whole_bands, estimate=_interval_apart)
        jinja.tests["a"] = isinstance
        jinja.globals.update(list=list, DataFrame=pd.DataFrame, Controls=Controls)
        html = jinja.get_template("page.html").render(
            page=self,
            warnings=folder.warnings,
            wide=wide,
            narrow={x.name: svg_of(x.chart, NARROW) for x in self.plots if not x.chart.is_rigid},
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            most_rows=_MOST_TABLE_ROWS,
            version=version("hpvjax"),
        )
        folder.add({f"{FIGURES}/{name}.svg": svg for name, svg in wide.items()} | {REPORT: html})


def _whole_bands(text: str) -> Markup:
    """Return the text as HTML in which a band, such as 15-19, cannot break at its hyphen."""
    return Markup(re.sub(r"\d+-\d+", r'<span class="short">\g<0></span>', str(escape(text))))


def _interval_apart(text: str) -> Markup:
    """Return a cell as HTML in which an interval, such as "(3 to 5)", stands below its value."""
    interval = r"(?<=\w )\(\S+ to (after )?\S+\)$"
    return Markup(re.sub(interval, r'<span class="interval">\g<0></span>', str(escape(text))))


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading, with spaces where its file has underscores."""
    return table.rename(columns=lambda name: name.replace("_", " "))


def format_cell(value: object) -> str:
    """Return a table's cell as text. A missing value is a dash."""
    if value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float | np.number):
        # Four digits take no comma, so that a year reads as one.
        return f"{value:,.0f}" if abs(value) >= 9999.5 else f"{value + 0.0:z.4g}"  # type: ignore[operator]
    return str(value)
