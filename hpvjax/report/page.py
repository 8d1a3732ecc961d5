"""A report: one self-contained HTML page, and its figures as files."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.report.style import drawing
from hpvjax.storage.folders import FIGURES, REPORT, Folder

_MOST_TABLE_ROWS = 200


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn only when it is asked for. `name` is its file's, without `.png`."""

    name: str
    caption: str
    draw: Callable[[], Figure]

    def figure(self) -> Figure:
        with drawing():
            return self.draw()

    def png(self) -> bytes:
        file = io.BytesIO()
        with drawing():
            self.draw().savefig(file, format="png", pil_kwargs={"compress_level": 3})
        return file.getvalue()


Block: TypeAlias = str | pd.DataFrame | Plot  # a paragraph, a table or a figure


@dataclass(frozen=True)
class Page:
    """The content of a report: a verdict, and then sections of blocks under their headings.

    The verdict is shown in red unless the results are `sound`.
    """

    title: str
    verdict: Sequence[str]
    sound: bool
    sections: Mapping[str, Sequence[Block]]

    @property
    def plots(self) -> list[Plot]:
        blocks = chain.from_iterable(self.sections.values())
        return [block for block in blocks if isinstance(block, Plot)]

    def write(self, folder: Folder) -> None:
        """Write the page and its figures into the folder, in place of any that are there."""
        images = {plot.name: plot.png() for plot in self.plots}
        html = _template().render(
            page=self,
            images={name: base64.b64encode(image).decode() for name, image in images.items()},
            most_rows=_MOST_TABLE_ROWS,
            version=version("hpvjax"),
        )
        figure_files = {f"{FIGURES}/{name}.png": image for name, image in images.items()}
        folder.replace({**figure_files, REPORT: html})


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = format_cell
    environment.tests["table"] = lambda block: isinstance(block, pd.DataFrame)
    source = Path(__file__).with_name("page.html").read_text("utf-8")
    return environment.from_string(source)


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading: rounded, and with spaces where its file has underscores."""
    if "quantity" in table:
        table = table.assign(quantity=table["quantity"].str.replace("_", " "))
    return table.round(4).rename(columns=lambda name: name.replace("_", " "))


def format_cell(value: object) -> str:
    """Return a table's cell as text. A missing value is a dash."""
    if value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float | np.number):
        # Four digits take no comma, so that a year reads as one.
        return f"{value:,.0f}" if abs(value) >= 9999.5 else f"{value:.4g}"  # type: ignore[operator]
    return str(value)
