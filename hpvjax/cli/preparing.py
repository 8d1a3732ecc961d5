"""The commands that prepare a study. Each imports what it needs, to keep `--help` quick."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hpvjax.cli import options
from hpvjax.cli.output import default_folder
from hpvjax.errors import InputError


def init(
    folder: Annotated[Path, Argument(metavar="DIR")],
    from_: Annotated[
        str | None,
        Option("--from", metavar="STUDY", help="What to start from. By default hpv6-11."),
    ] = None,
    overwrite: options.Overwrite = False,
    country: Annotated[
        str | None, Option(metavar="NAME", help="Or start a study of its cervical cancer.")
    ] = None,
    data: Annotated[
        Path | None,
        Option(metavar="FILE", help="The country's table, or a Global Burden of Disease export."),
    ] = None,
    incidence: Annotated[
        float | None, Option(help="Or its Segi-standardised cancers per 100,000 women.")
    ] = None,
    mortality: Annotated[float | None, Option(help="And its deaths, likewise.")] = None,
) -> None:
    """Write a commented study.toml and its data, ready to edit."""
    if country is not None:
        if from_ is not None:
            raise InputError("--from and --country both say what to start from. Give one of them.")
        _init_country(folder, overwrite, country, data, incidence, mortality)
        return
    if data is not None or incidence is not None or mortality is not None:
        raise InputError("--data, --incidence and --mortality are for a --country. Give that too.")
    from hpvjax.storage.run_folder import study_files
    from hpvjax.study.files.loading import load_study

    texts = study_files(load_study(from_ or "hpv6-11"), as_template=True)
    paths = _write_new(folder, texts, overwrite)
    print(f"Edit {' and '.join(map(str, paths))}, then: hpvjax calibrate {folder / 'study.toml'}")


def _init_country(
    folder: Path,
    overwrite: bool,
    name: str,
    data: Path | None,
    incidence: float | None,
    mortality: float | None,
) -> None:
    from hpvjax.study.files.countries import find_country
    from hpvjax.study.files.country_study import ECONOMICS_FILE, PROGRAMMES_FOLDER, country_files

    country = find_country(name)
    paths = _write_new(folder, country_files(country, data, incidence, mortality), overwrite)
    study = paths[0]
    programmes = [path for path in paths if path.parent == folder / PROGRAMMES_FOLDER]
    flags = [word for path in programmes for word in ("--programme", str(path))]
    # A run keeps the economics that it began with, and later edits to the file should count.
    flags += ["--economics", str(folder / ECONOMICS_FILE)]
    print(
        f"Wrote {', '.join(str(path) for path in paths if path not in programmes)}, and "
        f"{len(programmes)} programmes to compare.",
        f"In {folder / ECONOMICS_FILE}, give your own costs where it says REPLACE.",
        f"If people in {country.name} have been vaccinated already, say so under [programme] in "
        f"{study}. Then:",
        f"  {shlex.join(['hpvjax', 'calibrate', str(study)])}",
        f"  {shlex.join(['hpvjax', 'vaccinate', str(default_folder(country.name)), *flags])}",
        sep="\n",
    )


def _write_new(folder: Path, contents: Mapping[str, str | bytes], overwrite: bool) -> list[Path]:
    from hpvjax.storage.folders import RECORD
    from hpvjax.storage.writing import replace_files

    files = {folder / name: content for name, content in contents.items()}
    if (folder / RECORD).exists():
        raise InputError(f"{folder} holds results. Choose another folder.")
    existing = [path for path in files if path.exists()]
    if existing and not overwrite:
        raise InputError(f"{existing[0]} exists. Choose another folder, or give --overwrite.")
    replace_files(files)
    return list(files)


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
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME=HEADING", help="Which heading holds a column of ours."),
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="HEADING=VALUE", help="Keep the rows that match. Repeat it for more values."
        ),
    ] = None,
    set_: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Give a column one value.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> None:
    """Print a data table as it was understood, as clean CSV."""
    from hpvjax.study.files.declarations import built_in
    from hpvjax.tables import clean_table, read_table

    measures = built_in()[1]
    types: tuple = ()
    if study:
        from hpvjax.study.files.loading import without_data

        declared = without_data(study)
        measures = declared.measures
        types = declared.types
    wanted: dict[str, list[str]] = {}
    for heading, value in options.parse_pairs("--where", where):
        wanted.setdefault(heading, []).append(value)
    columns = dict(options.parse_pairs("--column", column))
    fixed = dict(options.parse_pairs("--set", set_))
    mapping = {"file": file, "sheet": sheet, "columns": columns, "where": wanted, "set": fixed}
    table = clean_table(read_table(mapping, measures, types))
    table.to_csv(sys.stdout, index=False, lineterminator="\n")
