"""The commands that prepare a study."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hpvjax.cli import options
from hpvjax.cli.output import default_folder
from hpvjax.errors import InputError, for_shell

_Column = Annotated[
    list[str] | None, Option(metavar="NAME=HEADING", help="Which heading holds a column of ours.")
]
_Where = Annotated[
    list[str] | None,
    Option(metavar="HEADING=VALUE", help="Keep the rows that match. Repeat it for more values."),
]
_Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Give a column one value.")
]
_Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]


def init(
    folder: Annotated[Path, Argument(metavar="DIR")],
    from_: Annotated[
        str | None, Option("--from", metavar="STUDY", help="What to start from. By default warts.")
    ] = None,
    overwrite: options.Overwrite = False,
    country: Annotated[
        str | None, Option(metavar="NAME", help="Or start a study of its cervical cancer.")
    ] = None,
    incidence: Annotated[
        float | None, Option(help="The country's Segi-standardised cancers per 100,000 women.")
    ] = None,
    mortality: Annotated[float | None, Option(help="And its deaths, likewise.")] = None,
    data: Annotated[
        Path | None,
        Option(metavar="FILE", help="Your table; or a country's Global Burden of Disease export."),
    ] = None,
    hiv: Annotated[
        str | None,
        Option(
            metavar="FILE|SERIES",
            help="The country's HIV, in per cent: a table by year, sex and age; the World Bank's "
            "download; or a series at 15-49, such as 1995=14,2005=14.5,2023=10.",
        ),
    ] = None,
    column: _Column = None,
    where: _Where = None,
    set_: _Set = None,
    sheet: _Sheet = None,
) -> None:
    """Write a commented study.toml and its data, ready to edit."""
    from hpvjax.storage import starting
    from hpvjax.study.files.countries import find_country
    from hpvjax.study.files.country_study import ECONOMICS_FILE, programme_files
    from hpvjax.study.files.hiv_study import ADVICE, RATES_YEAR
    from hpvjax.study.files.writing import DATA_FILE

    study = starting.init(
        folder,
        from_=from_,
        country=country,
        data=data,
        incidence=incidence,
        mortality=mortality,
        hiv=hiv,
        overwrite=overwrite,
        **_reading(column, where, set_, sheet),
    )
    calibrate = f"hpvjax calibrate {for_shell(study)}"
    if country is None:
        has_data = (folder / DATA_FILE).exists()
        what = "and the files beside it" if has_data else "to name your table as its data"
        print(f"Edit {study} {what}, then: {calibrate}")
        return
    name = find_country(country).name
    programmes = programme_files(with_hiv=hiv is not None)
    dated = f"HIV changes by year, so cancer rates that had no year are dated {RATES_YEAR}."
    flags = [f"--programme {for_shell(folder / file)}" for file in programmes]
    # A run keeps the economics that it began with, and later edits to the file should count.
    flags.append(f"--economics {for_shell(folder / ECONOMICS_FILE)}")
    print(
        f"Wrote {study}, its tables, its economics and {len(programmes)} programmes to compare.",
        ADVICE if hiv is None else dated,
        f"In {folder / ECONOMICS_FILE} and the programmes, give your own costs where they say "
        "REPLACE.",
        f"If people in {name} have been vaccinated already, say so under [programme] in {study}. "
        "Then:",
        f"  {calibrate}",
        f"  hpvjax vaccinate {for_shell(default_folder(name))} {' '.join(flags)}",
        sep="\n",
    )


def _reading(
    column: list[str] | None, where: list[str] | None, set_: list[str] | None, sheet: str | None
) -> dict[str, Any]:
    """Return the options that say how to read a table, as the keys of a study's `data`."""

    def pairs(option: str, texts: list[str] | None) -> Iterator[tuple[str, str]]:
        for text in texts or []:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"{option} {text}: expected two parts with = between them.")
            yield name.strip(), value.strip()

    wanted: dict[str, list[str]] = {}
    for heading, value in pairs("--where", where):
        wanted.setdefault(heading, []).append(value)
    columns, fixed = dict(pairs("--column", column)), dict(pairs("--set", set_))
    return {"sheet": sheet, "columns": columns, "where": wanted, "set": fixed}


def describe(
    study: Annotated[
        str | None, Argument(metavar="[STUDY]", help="Without one, list what is built in.")
    ] = None,
) -> None:
    """Print a study's flows, measures, parameters and data as they were understood."""
    from hpvjax.study.files.loading import catalogue, load_study

    print(load_study(study).describe() if study else catalogue())


def data(
    file: Annotated[Path, Argument(metavar="FILE")],
    study: Annotated[
        str | None, Option(metavar="NAME_OR_FILE", help="Read it with this study's measures.")
    ] = None,
    column: _Column = None,
    where: _Where = None,
    set_: _Set = None,
    sheet: _Sheet = None,
) -> None:
    """Print a data table as it was understood, as clean CSV."""
    from hpvjax.study.files.declarations import built_in
    from hpvjax.study.files.loading import without_data
    from hpvjax.tables import clean_table, read_table

    declared = without_data(study) if study else None
    measures, types = (declared.measures, declared.types) if declared else (built_in()[1], ())
    mapping = {"file": file, **_reading(column, where, set_, sheet)}
    table = clean_table(read_table(mapping, measures, types))
    table.to_csv(sys.stdout, index=False, lineterminator="\n")
