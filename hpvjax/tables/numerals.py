"""Parse numbers, intervals and multiples, whichever decimal mark the table uses."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

from hpvjax.errors import InputError
from hpvjax.tables.words import LAST_YEAR, is_date, quoted

_MAX_LENGTH = 100
# Without evidence or semicolons, 1.234 is taken as written, but 1,234 stays in doubt.
_LIKELY_POINT = "likely point"
_END = r"[+-]?[\d.,]*\d(?:e[+-]?\d+)? ?%?"
_INTERVAL = re.compile(rf"({_END}) ?(?:-|to|;|, ) ?({_END})", re.IGNORECASE)
_COMMA_INTERVAL = re.compile(rf"({_END}) ?, ?({_END})", re.IGNORECASE)
# The words before an interval. Another level than 95% is left in place, and so is refused.
_NAME = r"(?:c\.?i\.?|cri|ui|(?:confidence|credible|uncertainty) (?:interval|limits))"
_LABEL = rf"(?:(?:95 ?%?[ -]?)?{_NAME}(?: ?95 ?%| ?95(?=[:= ]+\d))?[:,=]? ?(?:from |of )?|from )"
_LABELLED = re.compile(rf"(.*?[\d%])(?:[,;] ?| ){_LABEL}[(\[]?([^(\[]+?)[)\]]?", re.IGNORECASE)
_BRACKETED = re.compile(rf"([^(\[]+)[(\[]{_LABEL}?([^(\[]+)[)\]]", re.IGNORECASE)
FRACTION = re.compile(r"(\d[\d ,.']*?) ?(?:/|of|out of) ?(\d[\d ,.']*)")
_FOOTNOTE_MARKS = "*†‡§¶⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ"
_MULTIPLES = {
    "tens?": 10,
    "hundreds?": 100,
    "thousands?|thous|ths|thsd|tsd|tausend|milliers?|miles|milhares|migliaia|ribu": 10**3,
    "lakhs?|lacs?": 10**5,
    "millions?|millones|milhões|millionen|mio|mln|mn": 10**6,
    "crores?": 10**7,
    "billions?": 10**9,
}
_WORD = rf"(?:{'|'.join(_MULTIPLES)})"
_POWER = r"(?:10\^\d|1e\d|10*(?:[ ,.']000)+|10{3,}|000(?:[ ,.]?000)?)"
_MULTIPLE = re.compile(
    rf"(?<![^\W×x])(?:(?:10{{0,2}} )?{_WORD}(?:[ -](?:of )?{_WORD})*"
    rf"|(?<![\d.,-]){_POWER}(?![.,]\d)'?s?|(?<=[x×] )100?|100s)(?![\w+])"
)
# A rate's base, a rounding, a span of years and a figure such as "52 million" are no units.
_NO_UNIT = re.compile(
    rf"(?:\b(?:per|nearest|pour|por|je)|/) ?(?:one |a )?(?:{_POWER}|(?:10* )?(?:{_WORD} ?)+)"
    rf"|\bten\b(?![ -]{_WORD})|(?<![\d.,])(?!10{{0,2}} )\d[\d.,]* {_WORD}"
    r"|(?<![\d.,])(?!10{0,2}\D)\d+(?:[ ,.']000)+"
)
_ALONE = {"k": 10**3, "m": 10**6}
_PERSONS = re.compile(r"(?:in |number of )?(?:persons?|people|numbers?|counts?|units?|n|1)")


class NumericCell(str):
    """A cell that was stored as a number, so that its point is surely a decimal point."""


def without_footnote_marks(text: str, *, is_number: bool) -> str:
    """Return the text without footnote marks, and with raised decimal points on the line."""
    if isinstance(text, NumericCell):
        return text
    if not is_number:
        return text.rstrip(f"{_FOOTNOTE_MARKS} ") or text
    unmarked = re.sub(rf"(?<=[\d%)\]]) ?(?:[{_FOOTNOTE_MARKS}]+|[a-d](?![\w])|\[[a-z]\])", "", text)
    return re.sub(r"(?<=\d)[·∙•](?=\d)", ".", unmarked)


def is_estimate(text: str) -> bool:
    """Return whether the text is a number or a fraction, with or without an interval."""
    value, _ = split_estimate(without_footnote_marks(text[:_MAX_LENGTH], is_number=True))
    return bool(readings(value) or FRACTION.fullmatch(value))


def readings(text: str) -> dict[str, Decimal]:
    """Return the number that the text means under each decimal mark that it allows."""
    marks = "." if isinstance(text, NumericCell) else ".,"
    text = text.rstrip("% ").replace("’", "'")
    if len(text) > _MAX_LENGTH:
        return {}
    found = {}
    for mark in marks:
        separators = " '," if mark == "." else " '."  # between thousands
        whole = rf"(?:[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+|\d+)"
        number = rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?"
        if re.fullmatch(number, text):
            found[mark] = Decimal(re.sub(f"[{separators}]", "", text).replace(mark, "."))
    return found


def split_interval(text: str) -> tuple[str, str] | None:
    """Return the two ends of `9.1-18.8`, `(9.1 to 18.8)` or `[9.1, 18.8]`."""
    if len(text) > _MAX_LENGTH or readings(text):
        return None
    text = re.sub(f"(?i)^{_LABEL}", "", text.strip("()[] "))
    match = _INTERVAL.fullmatch(text)
    # A bare comma may be a decimal mark: in `9,1,18` nothing tells which one divides the ends.
    if not match and text.count(",") == 1:
        match = _COMMA_INTERVAL.fullmatch(text)
    return (match[1], match[2]) if match else None


def split_estimate(text: str) -> tuple[str, str]:
    """Return the value and the interval of `13.4 (9.1-18.8)`. The interval may be empty."""
    if len(text) > _MAX_LENGTH:
        return text, ""
    match = _LABELLED.fullmatch(text)
    if not match or not readings(match[1]):
        match = _BRACKETED.fullmatch(text)
    return (match[1].strip(), match[2].strip()) if match else (text, "")


def decimal_mark(texts: Iterable[str], delimiter: str) -> str:
    """Return the mark that the table's unambiguous numbers use, or "" if they do not settle it."""
    seen: set[str] = set()
    for text in texts:
        value, interval = split_estimate(text)
        ends = split_interval(interval or value) or ()
        for part in (value, *ends):
            found = readings(part)
            if len(found) == 1 and not isinstance(part, NumericCell):
                seen.update(found)
    if not seen and delimiter != ";":
        return _LIKELY_POINT
    return seen.pop() if len(seen) == 1 else ""


def parse_number(what: str, text: str, mark: str, *, is_count: bool = False) -> Decimal:
    """Return a finite number, as a Decimal so that a change of unit adds no rounding error.

    `mark` is the table's decimal mark. Where that leaves `1,234` in doubt, a count is 1234.
    """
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
    if is_count:
        return large
    raise InputError(
        f"{what} is {quoted(text)}, which may mean {small} or {large}, and the table's other "
        f"numbers do not settle it. Write {large}, or add a decimal place: {small}0."
    )


def parse_year(text: str, first: int, last: int = LAST_YEAR) -> int:
    year = parse_number("year", text, ".")
    if not first <= year <= last or year % 1:
        raise InputError(
            f"found the year {quoted(text)}; expected a whole year from {first} to {last}."
        )
    return int(year)


def multiple_in(text: str, *, is_unit: bool = False) -> int | None:
    """Return the multiple that a text names, as "in thousands" does, or else None.

    A text that `is_unit` holds nothing else, so it may also be "persons", which gives 1, or "k".
    """
    text = re.sub(r"[\s_]+", " ", text[:1000].casefold().replace("³", "^3")).strip()
    if is_unit and (text in _ALONE or _PERSONS.fullmatch(text)):
        return _ALONE.get(text, 1)
    found = _MULTIPLE.search(_NO_UNIT.sub(" ", text))
    if not found:
        return None
    words = re.findall(rf"\b{_WORD}\b", found[0])
    factors = [x for word in words for names, x in _MULTIPLES.items() if re.fullmatch(names, word)]
    exponent = re.match(r"(?:10\^|1e)(\d)", found[0])
    return math.prod(factors) * 10 ** (int(exponent[1]) if exponent else found[0].count("0"))
