"""One look for every figure. The colours are Okabe and Ito's, for colour-blind readers."""

import colorsys
import re
from typing import Any

from hpvjax.forecast.phrases import unit_in_words
from hpvjax.model.history import Measure
from hpvjax.study.scenarios import Scenarios

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#8C8C8C"
INK = "#222222"
FRAME = "#666666"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
DASHED = (4, 2)
DOTTED = (1, 2)
_DASHES = ((), DASHED, DOTTED, (7, 2, 1, 2))
SEX_NAMES = {"male": "Males", "female": "Females", "both": "Both sexes"}


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of one line of several. No two of 24 are alike."""
    lap, place = divmod(index, len(PALETTE))
    return {"colour": PALETTE[place], "dashes": _DASHES[lap % len(_DASHES)]}


def programme_styles(scenarios: Scenarios) -> dict[str, dict[str, Any]]:
    """Return the look and the label that each has in every figure. Doing nothing is grey."""
    baseline, *others = (scenario.name for scenario in scenarios.solved)
    looks = {baseline: {"colour": GREY, "dashes": ()}}
    looks |= {name: line_style(index) for index, name in enumerate(others)}
    return {name: look | {"label": name} for name, look in looks.items()}


def shades(count: int) -> list[str]:
    """Return colours in order, from a dark blue to a light yellow."""
    places = (k / max(count - 1, 1) for k in range(count))
    parts = (colorsys.hls_to_rgb(0.65 - 0.5 * x, 0.3 + 0.3 * x, 0.65) for x in places)
    return [f"#{bytes(round(255 * x) for x in rgb).hex()}" for rgb in parts]


def axis_label(measure: Measure) -> str:
    return f"{measure.title} ({unit_in_words(measure)})"


def short_number(value: float, _: object = None) -> str:
    """Return a tick's label, such as "2.5m" or "20k". A year stays as it is."""
    for least, scale, letters in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if abs(value) >= least:
            return f"{value / scale:,g}{letters}"
    return f"{value:zg}"


def file_name(name: str) -> str:
    """Return the name with a hyphen for each run of spaces and punctuation."""
    return re.sub(r"\W+", "-", name)
