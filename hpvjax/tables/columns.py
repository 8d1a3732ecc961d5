"""Which column holds what. A wide table has several series side by side."""

from dataclasses import dataclass, replace

from hpvjax.errors import InputError, suggest
from hpvjax.tables.grid import Row
from hpvjax.tables.headings import Heading, Measures
from hpvjax.tables.mappings import TableMapping, mapping_to_paste
from hpvjax.tables.numerals import is_estimate, readings
from hpvjax.tables.words import (
    AMBIGUOUS_COLUMNS,
    BOUNDS,
    COUNTS,
    YES_OR_NO,
    is_missing,
    is_same,
    key,
    parse_age,
    parse_sex,
    parse_unit,
    quoted,
)

_SERIES_COLUMNS = (*BOUNDS, "interval_end", "fraction", *COUNTS)
_MAX_LISTED = 40


@dataclass(frozen=True)
class Columns:
    headings: list[Heading]
    series: list[dict[str, int]]  # each one's columns, by their places

    @property
    def unused(self) -> list[int]:
        used = {at for series in self.series for at in series.values()}
        return [at for at in range(len(self.headings)) if at not in used]


def assign_columns(headings: list[Heading], rows: list[Row], mapping: TableMapping) -> Columns:
    for text in mapping.columns.values():
        index_of(text, headings)
    headings = _settle(headings, rows)
    shared: dict[str, int] = {}
    for column in dict.fromkeys(h.column for h in headings):
        if column not in ("", "value", *_SERIES_COLUMNS):
            shared[column] = _one_of(column, _indices(column, headings), headings, mapping)
    if "age" in shared and (
        "age_min" in shared or not _are_single_ages(cells_at(rows, shared["age"]))
    ):
        shared = {name: at for name, at in shared.items() if name not in ("age_min", "age_max")}

    leading = next(
        (c for c in ("value", "fraction", "positive", "cases") if _indices(c, headings)), "value"
    )
    leaders = _indices(leading, headings)
    # Beside a column of sexes, one headed "Males" is an extra one; and so is `rate` beside `value`.
    leaders = [
        at for at in leaders if not headings[at].qualifiers.keys() & shared.keys()
    ] or leaders
    leaders = [at for at in leaders if key(headings[at].text) == leading] or leaders
    series = []
    for qualifiers in dict.fromkeys(tuple(headings[at].qualifiers.items()) for at in leaders):
        alike = [at for at in leaders if tuple(headings[at].qualifiers.items()) == qualifiers]
        series.append(shared | {leading: _one_of(leading, alike, headings, mapping)})
    for column in _SERIES_COLUMNS:
        if column != leading:
            _attach(column, series, leading, headings, mapping)
    for heading in (
        headings[at] for one in series for column, at in one.items() if column in BOUNDS
    ):
        if heading.other_level:
            raise InputError(f"found {quoted(heading.text)}; expected 95% intervals.")
    return Columns(headings, series or [shared])


def index_of(text: str, headings: list[Heading]) -> int:
    for at, heading in enumerate(headings):
        if is_same(heading.text, text):
            return at
    near = suggest(text, [heading.text for heading in headings if heading.text])
    raise InputError(f"there is no heading {quoted(text)}. {near} Found {list_headings(headings)}.")


def list_headings(headings: list[Heading]) -> str:
    return ", ".join([quoted(heading.text) for heading in headings if heading.text][:_MAX_LISTED])


def cells_at(rows: list[Row], at: int) -> list[str]:
    """Those that are not missing."""
    return [row.cells[at] for row in rows if at < len(row.cells) and not is_missing(row.cells[at])]


def refuse_individual_data(headings: list[Heading], rows: list[Row]) -> None:
    """A table of people has single ages, and a yes or no in place of an estimate."""
    ages = [at for at, heading in enumerate(headings) if heading.column == "age"]
    if len(rows) < 2 or not ages or not _are_single_ages(cells_at(rows, ages[0])):
        return
    results = [at for at, h in enumerate(headings) if h.column in ("value", "positive", "cases")]
    if any(h.units or h.column in ("unit", "tested", "person_years", *BOUNDS) for h in headings):
        return
    for at in results or [at for at, heading in enumerate(headings) if not heading.column]:
        found = cells_at(rows, at)
        if len(set(found)) > 1 and all(
            x in ("0", "1", "0.0", "1.0") or key(x) in YES_OR_NO for x in found
        ):
            raise InputError(
                f"it seems to have one row for each person, as {quoted(headings[at].text)} holds "
                "only yes or no. Count them by sex and age group, and give the columns measure, "
                "sex, age, positive and tested."
            )


def missing_columns_error(
    missing: list[str], columns: Columns, rows: list[Row], measures: Measures, mapping: TableMapping
) -> InputError:
    """With the likeliest mapping, from what the unused columns hold."""
    tests = {
        "measure": lambda x: key(x) in measures,
        "sex": parse_sex,
        "age": parse_age,
        "value": is_estimate,
    }
    examples = {"measure": next(iter(measures.values())).name, "sex": "both", "age": "all"}
    free = [at for at in columns.unused if columns.headings[at].text]
    mapped, fixed = {}, {}
    for column in missing:
        suited = [
            at
            for at in free
            if (x := cells_at(rows, at)) and sum(map(bool, map(tests[column], x))) > len(x) / 2
        ]
        # Ages are seldom plain numbers, and estimates seldom whole ones.
        suited.sort(key=lambda at: _are_whole(cells_at(rows, at)))
        if suited and not (
            column == "age"
            and all(map(is_estimate, cells_at(rows, suited[0])))
            and not _are_single_ages(cells_at(rows, suited[0]))
        ):
            mapped[column] = columns.headings[suited[0]].text
            free.remove(suited[0])
        elif column == "value":
            mapped[column] = "HEADING"
        else:
            fixed[column] = examples[column]
    return InputError(
        f"the header has no column for {', '.join(missing)}; found {list_headings(columns.headings)}. "
        "Say how to read it. This is a guess, to "
        f"check:{mapping_to_paste(mapping, columns=mapped, set=fixed)}"
    )


def _settle(headings: list[Heading], rows: list[Row]) -> list[Heading]:
    """Decide what only the other headings, or the cells, can decide."""
    headings = list(headings)

    def has(*columns: str) -> bool:
        return any(heading.column in columns for heading in headings)

    by_sex = not has("sex") and any(h.sex in ("male", "female") for h in headings)
    for at, heading in enumerate(headings):
        cells = cells_at(rows, at)
        if heading.sex == "both" and heading.column == "value" and not (by_sex or heading.measure):
            headings[at] = replace(heading, column="", sex="")
        elif at and headings[at - 1].column == "interval" and cells and all(map(readings, cells)):
            # As Stata and SAS print it, one heading spans both ends.
            if heading.column == "interval" or not heading.text:
                headings[at] = replace(heading, column="interval_end")
        elif not heading.column and not has("unit") and cells and all(map(parse_unit, cells)):
            headings[at] = replace(heading, column="unit", unread=[])

    def doubtful(column: str) -> list[int]:
        unread = (" ".join(h.unread) or h.text if not h.column else "" for h in headings)
        return (
            []
            if has(column)
            else [
                at for at, text in enumerate(unread) if AMBIGUOUS_COLUMNS.get(key(text)) == column
            ]
        )

    for at, heading in enumerate(headings):
        if heading.column == "value" and heading.is_count and not heading.units and not has("unit"):
            beside = "tested" if has("tested") or doubtful("tested") else "person_years"
            if (has(beside) or doubtful(beside)) and _are_whole(cells_at(rows, at)):
                headings[at] = replace(heading, column="positive")
    calls = {
        "tested": has("positive") or (has("cases") and not has("value", "person_years")),
        "cases": has("person_years") and not has("value"),
        "year": True,
    }
    for column in (column for column, is_called_for in calls.items() if is_called_for):
        for at in doubtful(column):
            if column != "year" or all(x[:2] in ("19", "20") for x in cells_at(rows, at)):
                headings[at] = replace(headings[at], column=column, unread=[])
    return headings


def _indices(column: str, headings: list[Heading]) -> list[int]:
    return [at for at, heading in enumerate(headings) if heading.column == column]


def _one_of(column: str, places: list[int], headings: list[Heading], mapping: TableMapping) -> int:
    places = [at for at in places if key(headings[at].text) == key(column)] or places
    if len(places) > 1:
        texts = [headings[at].text for at in places]
        raise InputError(
            f"{' and '.join(map(quoted, texts[:5]))} each look like the column '{column}'. "
            "Expected one such column. To choose "
            f"one:{mapping_to_paste(mapping, columns={column: texts[0]})}"
        )
    return places[0]


def _attach(
    column: str,
    series: list[dict[str, int]],
    leading: str,
    headings: list[Heading],
    mapping: TableMapping,
) -> None:
    """Give each series its column of this kind: the one so qualified, or the next in turn."""
    places = _indices(column, headings)
    plain = [at for at in places if not headings[at].qualifiers]
    if len(series) > 1 and plain:
        if len(plain) != len(series):
            raise InputError(
                f"found {len(plain)} column(s) such as {quoted(headings[plain[0]].text)} for "
                f"{len(series)} columns of values, and cannot tell whose they are. Read each "
                "series "
                f"apart:{mapping_to_paste(mapping, columns={leading: headings[series[0][leading]].text})}"
            )
        for one, at in zip(series, plain, strict=True):
            one[column] = at
        return
    for one in series:
        own = headings[one[leading]].qualifiers
        fits = [
            at
            for at in places
            if all(
                own.get(k, x) == x and (k in own or k == "measure")
                for k, x in headings[at].qualifiers.items()
            )
        ]
        if fits := [at for at in fits if headings[at].qualifiers] or fits:
            one[column] = _one_of(column, fits, headings, mapping)


def _are_whole(cells: list[str]) -> bool:
    return bool(cells) and all(
        any(x % 1 == 0 for x in readings(cell).values()) and "%" not in cell for cell in cells
    )


def _are_single_ages(cells: list[str]) -> bool:
    return all(
        (band := parse_age(cell)) is None or band[1] - band[0] == 1 for cell in cells
    ) and any(map(parse_age, cells))
