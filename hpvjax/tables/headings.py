"""Take a heading, a title or a note apart, and keep what is left over.

Each step cuts out one kind of phrase. So any of them may stand in any order, and whatever no step
understood is known, and can be named.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpvjax.model.history import Measure
from hpvjax.model.types import TypeGroup
from hpvjax.tables import standards, words
from hpvjax.tables.hpv_types import names_types
from hpvjax.tables.numerals import multiple_in
from hpvjax.tables.words import BOUNDS, COLUMNS, NUMERIC, key, parse_period, parse_sex, period_label

Measures = Mapping[str, Measure]  # by each word for them
_MAX_LENGTH = 500
_MAX_LISTED = 40
_WORD = re.compile(r"[^\W_]+")
_RAISED = re.compile("(?<=10)⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPAN = r"(?:years?|yrs?|annum|pyrs?|pys?|pyar|months?|weeks?|days?|quarters?)"
_AMOUNT = (
    r"(?:10\^\d|1e\d|\d+(?:[ ,.']\d{3}(?!\d))*(?:\.0+)?k?|"
    r"(?:one |a )?(?:hundred ?)?(?:thousand|million)|hundred|cent\b|mille\b)"
)
_PER_SPAN = rf"(?:[ /-]*(?:per |an? |each |over )?(?:\d+[ -]?)?{_SPAN}\b)"
_UNIT = re.compile(
    r"(?:%|per ?cent(?:age)?) ?(?:fall|decline|reduction)\b"
    r"|(?:%|per ?cent(?:age)?) ?of all (?:hpv )?types\b"
    r"|[x×*]? ?(?:10\^\(?-\d\)?|\b1e-0?\d|(?<=[x×*])10-\d|(?<=[x×*] )10-\d)"
    rf"|(?:(?<!up)per ?|(?<!\d)/ ?(?=10)){_AMOUNT}(?:[ -]*{words.PEOPLE}\b)?{_PER_SPAN}?"
    rf"|(?:per |/ ?){words.PEOPLE}{_PER_SPAN}|\bper (?:pyrs?|pys?|person)\b"
    r"|(?<![\d.])(?<!\d )%|‰|\b(?:percent(?:ages?)?|pct)\b"
)
_LOOSE_UNIT = re.compile(r"\b(?:proportion|fraction|per (?:year|annum))\b")  # in prose, no unit
_FACTOR = re.compile(
    r"\b(thousands?|millions?|hundreds)\b|[x×*] ?(10\^\d|1(?:[ ,.]?0)+)"
    r"|(?<![\d,.])'?(1?,?000)'?s\b|'(000)"
)
_OTHER_SPAN = re.compile(r"\b(?:month|week|quarter)(?:s|ly)?\b|\bdays?\b|\bdaily\b|\bcumulative\b")
_PERCENTILE = re.compile(r"(?<![\d.])(?:[xqp] ?)?(2[. ]5|97[. ]5)(?!\d)(?:th)? ?(?:%|percentile)?")
_LEVEL = re.compile(r"(?<![\d.,-])([5-9]\d(?:\.\d)?)(?![\d-]) ?(?:%|per ?cent\b)?")
_NO_INTERVAL = re.compile(r"\b(?:iqr|interquartile|se|sem|sd|standard (?:error|deviation)s?)\b")
HPV_TYPE = re.compile(
    r"(?:hpv[ -]?(?:(?:geno)?types? ?)?|\b(?:geno)?types? ?(?=6|\d\d)|\b(?=16/18\b))"
    r"\d+(?:(?: ?[/,&+] ?| or | and |[ -])(?:hpv[ -]?)?\d\d?(?![\d%]))*"
)
_YEARS = re.compile(r"(?<![\d.,])(?:\b[xy])?((?:19|20)\d\d(?: ?(?:-|to|/) ?(?:\d{4}|\d\d))?)(?!\d)")
_OPEN = r"\+|plus|(?:and|or|&) ?(?:over|older|above|more|up|under|younger)"
_AGES = re.compile(
    rf"(?:\bage[ds]? ?|\b[xy]|(?<![\w.]))(\d+(?: ?(?:-|to) ?|[ .])\d+"
    rf"|\d+ ?(?:years? )?(?:{_OPEN})|(?:[<>≤≥]=?|under|over) ?\d+"
    r"|(?<=age )\d+|(?<=age)\d+|all ages)(?![\d%.])(?: ?y(?:ea)?rs?\b)?"
)
_IGNORED = re.compile(r"\bn ?= ?\d[\d ,]*|\btable ?s?\d+|[⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ]")
_LINK = re.compile(r"(?:https?://|www\.|\b10\.\d{4,}/)\S+")
_COUNT = r"\b(?:n|no|number|count)\b\.?"
_COUNT_PLACES = {
    "first": re.compile(rf"(?<!/){_COUNT}[^()/%]*\( ?% ?\)"),
    "second": re.compile(rf"%[^(/]*\( ?{_COUNT} ?\)"),
}
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")


@dataclass
class Heading:
    """What a heading says. A title, a note or an unused cell is described in the same way."""

    text: str
    column: str = ""
    measure: str = ""
    sex: str = ""
    year: str = ""
    age: str = ""
    units: list[str] = field(default_factory=list)
    factor: int | None = None  # as in "(thousands)"
    other_span: str = ""  # a time other than a year, as in "monthly"
    other_level: str = ""  # an interval other than one of 95%
    hpv_type: str = ""  # any that it mentions
    type: str = ""  # in a study with types, those that its numbers are of
    standard: str = ""  # what it says of age-standardisation: see `standard_in`
    count_place: str = ""  # "first" in "n (%)", and "second" in "% (n)"
    is_count: bool = False  # it names a measure, and may hold how many have it
    unread: list[str] = field(default_factory=list)  # the words that were not understood
    place: int = 0  # in the header, once that is settled
    cells: list[str] = field(default_factory=list)  # those below it that are not missing

    @property
    def is_standardised(self) -> bool:
        return self.standard not in ("", standards.CRUDE, standards.MIXED)

    @property
    def qualifiers(self) -> dict[str, str]:
        """The measure, type, sex, year and age that it gives the numbers below it, if any."""
        names = ("measure", "type", "sex", "year", "age")
        return {name: getattr(self, name) for name in names if getattr(self, name)}


def read_heading(text: str, measures: Measures, *, is_prose: bool = False) -> Heading:
    """Return what the text says. Of several measures, sexes or years, none is chosen.

    Prose, such as a title or a note, names no column.
    """
    if not is_prose and "%" not in text and key(text) in COLUMNS:
        return Heading(text, COLUMNS[key(text)])
    rest = _Remainder(text)
    rest.cut(_LINK)
    whole = rest.text
    named = rest.cut_words(lambda word: word if word in measures else None, longest=8)
    heading = Heading(text, measure=_only([measures[word].name for word in named]))
    heading.is_count = bool(words.COUNTED.intersection(named))
    heading.standard = standards.standard_in(whole)
    if heading.standard:
        rest.cut(standards.PHRASES)
    heading.hpv_type = ", ".join(match[0] for match in rest.cut(HPV_TYPE))
    rest.cut(_IGNORED)
    percentiles = [] if is_prose else rest.cut(_PERCENTILE)
    _cut_units(rest, heading, is_prose)
    periods = [parse_period(match[1]) for match in rest.cut(_YEARS)]
    heading.year = _only([period_label(*period) for period in periods if period])
    has_level = _cut_level(rest, heading)
    if not is_prose:
        bands = [re.sub(r"(?<=\d)[ .](?=\d)", "-", match[1]) for match in rest.cut(_AGES)]
        heading.age = _only(list(filter(words.parse_age, bands)))
        heading.column = _cut_column(rest, heading, has_level or bool(percentiles))
    if percentiles:  # the 2.5th or the 97.5th
        heading.column = "lower" if percentiles[0][1].startswith("2") else "upper"
    heading.count_place = next((x for x, form in _COUNT_PLACES.items() if form.search(whole)), "")
    if heading.count_place and heading.column in ("value", "positive"):
        heading.column = "value"
        rest.cut(re.compile(_COUNT))
    heading.sex = _only(rest.cut_words(_sex_in_prose if is_prose else parse_sex, longest=3))

    understood = words.FILLERS.union(words.INTERVAL_WORDS, COLUMNS if is_prose else ())
    heading.unread = [word for word in _WORD.findall(rest.text) if word not in understood]
    if not is_prose and bands and (heading.unread or not heading.age):  # as in "by age 15"
        heading.unread += bands
        heading.age = ""
    if heading.column not in ("", *NUMERIC):  # it holds no numbers for these to qualify
        heading.unread += heading.qualifiers.values()
        if heading.column != "unit":
            heading.unread += heading.units
    is_bare = not (heading.column or heading.unread or is_prose)
    if is_bare and (heading.qualifiers or heading.units or heading.is_standardised):
        heading.column = "value"
    return heading


def with_types(heading: Heading, groups: Sequence[TypeGroup]) -> Heading:
    """Return a heading or subheading as a study with these groups of types understands it."""
    if not groups or heading.column not in ("", *NUMERIC):
        return heading
    if heading.hpv_type and not heading.unread:  # other words may change it, as in "non-HPV-16"
        named = heading.hpv_type
    elif not heading.column and names_types(heading.text, groups):
        named = heading.text
    else:
        names = {str(x).lower() for group in groups for x in (group.name, *group.members)}
        mentioned = names.intersection(re.findall(r"\d+|[^\W\d]+", " ".join(heading.unread)))
        # 16_18 is more likely types than ages, and 35-39 the other way round.
        if names.issuperset(heading.age.split("-")) and not heading.age.endswith("9"):
            mentioned.add(heading.age)
        return replace(heading, hpv_type=heading.hpv_type or ", ".join(mentioned))
    return replace(heading, column=heading.column or "value", type=named, hpv_type="", unread=[])


def list_headings(headings: list[Heading]) -> str:
    return ", ".join([words.quoted(x.text) for x in headings if x.text][:_MAX_LISTED])


class _Remainder:
    """What is not yet understood of a text."""

    def __init__(self, text: str) -> None:
        text = _RAISED.sub(lambda x: f"^{x[0].translate(_SUPERSCRIPTS)}", text[:_MAX_LENGTH])
        text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=\d)(?=[A-Z][a-z])", " ", text)  # camelCase
        self.text = re.sub(r"[\s_]+", " ", text.casefold())

    def cut(self, pattern: re.Pattern[str]) -> list[re.Match[str]]:
        """Remove the pattern's matches, and return them."""
        found = list(pattern.finditer(self.text))
        self.text = pattern.sub(" ", self.text)
        return found

    def cut_words(self, meaning: Callable[[str], str | None], longest: int) -> list[str]:
        """Remove the runs of words that have a meaning, longest first, and return the meanings."""
        found = []
        for length in range(longest, 0, -1):
            tokens = list(_WORD.finditer(self.text))
            for first in range(len(tokens) - length + 1):
                run = tokens[first : first + length]
                start, end = run[0].start(), run[-1].end()
                if self.text[start] != " " and (meant := meaning("".join(x[0] for x in run))):
                    found.append(meant)
                    # Spaces keep the later tokens where they are.
                    self.text = self.text[:start] + " " * (end - start) + self.text[end:]
        return found


def _only(found: list[str]) -> str:
    return found[0] if len(set(found)) == 1 else ""


def _sex_in_prose(word: str) -> str | None:
    is_vague = word in ("all", "total", "overall", "persons", "combined") or len(word) == 1
    return None if is_vague else parse_sex(word)


def _cut_units(rest: _Remainder, heading: Heading, is_prose: bool) -> None:
    heading.units = [match[0].strip() for match in rest.cut(_UNIT)]
    loose = [match[0] for match in rest.cut(_LOOSE_UNIT)]
    if not (is_prose or heading.units):
        heading.units = loose
    for match in rest.cut(_FACTOR):
        amount = re.sub(r"[ ,.]", "", match[match.lastindex or 0])
        heading.factor = multiple_in(f"x {amount}")
    heading.other_span = ", ".join(match[0] for match in rest.cut(_OTHER_SPAN))


def _cut_level(rest: _Remainder, heading: Heading) -> bool:
    """Record any interval other than one of 95%, and return whether the text gives a level."""
    other_spreads = [match[0] for match in _NO_INTERVAL.finditer(rest.text)]
    levels = []
    if any(map(_speaks_of_interval, re.findall(r"[^\W\d_]+", rest.text))):
        levels = [match[1] for match in rest.cut(_LEVEL)]
    other_levels = [f"{level}%" for level in levels if float(level) != 95]
    heading.other_level = ", ".join(other_levels if levels else other_spreads)
    return bool(levels)


def _speaks_of_interval(word: str) -> bool:
    is_known = word in words.INTERVAL_WORDS or word in words.BOUND_ABBREVIATIONS
    return is_known or COLUMNS.get(word) in BOUNDS or bool(_bound_named(word))


def _bound_named(word: str) -> str:
    """Return "lower", "upper" or "" for a word such as `lowercl` or `cilow`."""
    for affix in ("", *words.INTERVAL_WORDS):
        for stem in (word.removeprefix(affix), word.removesuffix(affix)):
            if COLUMNS.get(stem) in ("lower", "upper"):
                return COLUMNS[stem]
            if stem != word and stem in words.BOUND_ABBREVIATIONS:
                return words.BOUND_ABBREVIATIONS[stem]
    return ""


def _cut_column(rest: _Remainder, heading: Heading, has_level: bool) -> str:
    """Remove the words that name a column, and return that column, or "" if there is none.

    What stands in brackets only qualifies a column, unless nothing else names one.
    """
    outside = _BRACKETED.sub(" ", rest.text)
    inside = " ".join(_BRACKETED.findall(rest.text))
    is_value = bool(heading.measure or heading.units or heading.is_standardised)
    if not _WORD.search(outside) and not is_value:
        outside, inside = inside, ""
    tokens = _WORD.findall(outside)
    sexes = [word for word in tokens if parse_sex(word) and len(tokens) > 1]
    without_fillers = [word for word in tokens if word not in words.FILLERS]
    without_sexes = [word for word in tokens if word not in sexes]
    without_either = [word for word in without_fillers if word not in sexes]
    for chosen in (tokens, without_fillers, without_sexes, without_either):
        if column := _column_of(chosen, heading, has_level):
            rest.text = " ".join([*(word for word in tokens if word not in chosen), inside])
            return column
    return "value" if is_value and all(map(parse_sex, without_fillers)) else ""


def _column_of(tokens: list[str], heading: Heading, has_level: bool) -> str:
    """Return the column that exactly these words name, or ""."""
    column = COLUMNS.get("".join(tokens), "")
    if tokens == ["among"]:  # as in "Prevalence among women"
        return ""
    if column == "positive" and heading.units:
        return "value"
    if column or not tokens:
        return column
    if heading.measure and set(tokens) <= words.NUMBER_OF:
        return "positive"
    is_interval = not words.INTERVAL_WORDS.isdisjoint(tokens)
    core = "".join(x for x in tokens if x not in words.INTERVAL_WORDS and COLUMNS.get(x) != "value")
    if not core:
        return "interval" if is_interval else "value"
    abbreviations = words.BOUND_ABBREVIATIONS if is_interval or has_level else {}
    return _bound_named(core) or abbreviations.get(core, "")
