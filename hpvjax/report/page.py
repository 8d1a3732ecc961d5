"""A report: one self-contained HTML page, and its figures as files."""

import base64
import hashlib
import io
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from hpvjax.report.style import drawing, for_a_phone
from hpvjax.storage.folders import FIGURES, REPORT, Folder, open_folder

_MOST_TABLE_ROWS = 200


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn only when it is asked for. `name` is its file's, without `.png`."""

    name: str
    caption: str
    draw: Callable[[], Figure]
    has_phone_form: bool = False  # if not, a phone scrolls it sideways
    is_shown: bool = True  # one that is not can still be asked for by its name

    def figure(self) -> Figure:
        with drawing():
            return self.draw()

    def pixels(self) -> memoryview:
        with drawing():
            canvas = FigureCanvasAgg(self.draw())
            canvas.draw()
        return canvas.buffer_rgba()


@dataclass(frozen=True)
class Controls:
    """A part of the page that a script fills from `data`. Without scripts, it stays hidden."""

    name: str  # of its template and its script, which are beside this file
    data: Mapping[str, object]

    @property
    def script(self) -> str:
        return Path(__file__).with_name(f"{self.name}.js").read_text("utf-8")

    @property
    def digest(self) -> str:
        """By which the page allows this script, and no other."""
        return base64.b64encode(hashlib.sha256(self.script.encode()).digest()).decode()


Block: TypeAlias = str | pd.DataFrame | Plot | Controls  # text is a paragraph


@dataclass
class Page:
    """The content of a report: a verdict, and then sections of blocks under their headings.

    The verdict is shown in red unless the results are `sound`. A page with a long verdict
    opens with only some of its lines, the `lead`, and has the rest in its sections. A section with
    nothing to show is left out.
    """

    title: str
    verdict: Sequence[str]
    sound: bool
    sections: Mapping[str, Sequence[Block]]
    lead: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self.sections = {heading: blocks for heading, blocks in self.sections.items() if blocks}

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
        plots = [plot for plot in self.plots if plot.is_shown]
        images = _as_png(plots)
        with for_a_phone():
            narrow = _as_png([plot for plot in plots if plot.has_phone_form])
        html = _template().render(
            page=self,
            warnings=folder.warnings,
            images=images,
            narrow=narrow,
            controls=[block for block in self.blocks if isinstance(block, Controls)],
            most_rows=_MOST_TABLE_ROWS,
            version=version("hpvjax"),
        )
        figure_files = {f"{FIGURES}/{name}.png": image for name, image in images.items()}
        folder.add({**figure_files, REPORT: html})


def _as_png(plots: Sequence[Plot]) -> dict[str, bytes]:
    """Another core compresses each figure while the next is drawn."""
    with ThreadPoolExecutor(1) as other:
        files = {plot.name: other.submit(_encoded, plot.pixels()) for plot in plots}
    return {name: file.result() for name, file in files.items()}


def _encoded(pixels: Any) -> bytes:
    file = io.BytesIO()
    imsave(file, pixels, format="png", origin="upper", pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = format_cell
    environment.filters["prose"] = _with_whole_bands
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    environment.tests["table"] = lambda block: isinstance(block, pd.DataFrame)
    environment.tests["controls"] = lambda block: isinstance(block, Controls)
    return environment.get_template("page.html")


def _with_whole_bands(text: str) -> Markup:
    """Return the text as HTML in which a band, such as 15-19, cannot break at its hyphen."""
    return Markup(re.sub(r"\d+-\d+", r'<span class="short">\g<0></span>', str(escape(text))))


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading, with spaces where its file has underscores."""
    if "quantity" in table:
        table = table.assign(quantity=table["quantity"].str.replace("_", " "))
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
