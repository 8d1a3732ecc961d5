"""Parse numbers and intervals, whichever decimal mark the table uses."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

from hpvjax.errors import InputError
from hpvjax.tables.words import is_date, quoted

_MAX_LENGTH = 100
# Without evidence or semicolons, 1.234 is taken as written, but 1,234 stays in doubt.
_LIKELY_POINT = "likely point"
_END = r"[+-]?[\d.,]*\d(?:e[+-]?\d+)? ?%?"
# A comma is tried last, because it may also be a decimal mark.
_INTERVALS = [
    re.compile(rf"({_END}) ?(?:{between}) ?({_END})", re.IGNORECASE)
    for between in ("-|to|;|, ", ",")
]


FRACTION = re.compile(r"(\d[\d ,.']*?) ?(?:/|of|out of) ?(\d[\d ,.']*)")
_MARKS = "*†‡§¶⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ"


class NumericCell(str):
    """A cell that was stored as a number, so that its point is surely a decimal point."""


def without_footnote_marks(text: str, is_number: bool) -> str:
    """Without the marks of footnotes, and with raised decimal points on the line."""
    if isinstance(text, NumericCell) or not is_number:
        return text if isinstance(text, NumericCell) else text.rstrip(f"{_MARKS} ") or text
    marked = re.sub(rf"(?<=[\d%)\]]) ?(?:[{_MARKS}]+|[a-d](?![\w])|\[[a-z]\])", "", text)
    return re.sub(r"(?<=\d)[·∙•](?=\d)", ".", marked)


def is_estimate(text: str) -> bool:
    first = split_estimate(without_footnote_marks(text[:_MAX_LENGTH], True))[0]
    return bool(readings(first) or FRACTION.fullmatch(first))


def readings(text: str) -> dict[str, Decimal]:
    """What the text means under each decimal mark that it allows."""
    marks = "." if isinstance(text, NumericCell) else ".,"
    text = text.rstrip("% ").replace("’", "'")
    found = {}
    for mark in marks if len(text) <= _MAX_LENGTH else "":
        groups = " '" + ("," if mark == "." else ".")
        whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
        if re.fullmatch(
            rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?", text
        ):
            found[mark] = Decimal(re.sub(f"[{groups}]", "", text).replace(mark, "."))
    return found


def split_interval(text: str) -> tuple[str, str] | None:
    """The two ends of `9.1-18.8`, `(9.1 to 18.8)` or `[9.1, 18.8]`."""
    if len(text) > _MAX_LENGTH or readings(text):
        return None
    text = text.strip("()[] ")
    for pattern in _INTERVALS:
        if match := pattern.fullmatch(text):
            # In `9,1,18` nothing tells which comma divides the ends.
            return (
                None if pattern is _INTERVALS[1] and text.count(",") > 1 else (match[1], match[2])
            )
    return None


def split_estimate(text: str) -> tuple[str, str]:
    """The value and the interval of `13.4 (9.1-18.8)`. The interval may be empty."""
    match = re.fullmatch(r"([^(\[]+)[(\[](?:95 ?% ?CI[:,]?)?([^(\[]+)[)\]]", text, re.IGNORECASE)
    return (match[1].strip(), match[2].strip()) if match else (text, "")


def decimal_mark(texts: Iterable[str], delimiter: str) -> str:
    """The mark that the table's unambiguous numbers use; empty if they do not settle it."""
    seen: set[str] = set()
    for text in texts:
        value, interval = split_estimate(text)
        for part in (value, *(split_interval(interval or value) or ())):
            if not isinstance(part, NumericCell) and len(found := readings(part)) == 1:
                seen.update(found)
    if not seen and delimiter != ";":
        return _LIKELY_POINT
    return seen.pop() if len(seen) == 1 else ""


def parse_number(what: str, text: str, mark: str, *, count: bool = False) -> Decimal:
    """A finite number. Decimals keep a change of unit free of rounding error."""
    found = readings(text)
    if not found or not all(math.isfinite(number) for number in found.values()):
        hint = " A spreadsheet may have turned it into a date." if is_date(text) else ""
        if what == "value" and split_interval(text):
            hint = " This is an interval without its estimate, which is needed too."
        raise InputError(f"{what} is {quoted(text)}; expected a finite number.{hint}")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if mark in found:
        return found[mark]
    if mark == _LIKELY_POINT and "," not in text:
        return found["."]
    small, large = sorted(found.values())
    if count:
        return large
    raise InputError(
        f"{what} is {quoted(text)}, which may mean {small} or {large}, and the table's other "
        f"numbers do not settle it. Write {large}, or add a decimal place: {small}0."
    )
