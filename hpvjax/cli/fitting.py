"""The commands that lead to a fit. Each imports what it needs, so that `--help` is quick."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from hpvjax.cli import options
from hpvjax.cli.cluster import distributable
from hpvjax.cli.output import default_folder, finish, say_what_was_read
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


@distributable
def calibrate(
    context: Context,
    study: options.StudyName,
    data: Annotated[Path | None, Option(metavar="FILE", help="Use this table instead.")] = None,
    likelihood: Annotated[str | None, Option(help="paper or intervals, over the study's.")] = None,
    sampler: options.SamplerName = None,
    chains: options.Chains = None,
    iterations: options.Iterations = None,
    min_ess: options.MinEss = None,
    max_draws: Annotated[
        int | None, Option(help="The most draws to hold, over all chains.")
    ] = None,
    rows_inside: Annotated[
        int | None, Option(help="For lhs: keep the points with this many rows in their intervals.")
    ] = None,
    float32: Annotated[
        bool, Option("--float32", help="Run the chains in single precision, at the equilibrium.")
    ] = False,
    solver: options.FitSolver = None,
    rtol: options.FitRtol = None,
    seed: options.FitSeed = None,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the model to a study's data. Writes into runs/STUDY by default."""
    from hpvjax.inference.calibration import calibrate_into
    from hpvjax.inference.sampler_table import read_options
    from hpvjax.report.fit_page import fit_page
    from hpvjax.storage.folders import open_folder
    from hpvjax.storage.run_folder import RUN_FILES
    from hpvjax.study.files.loading import load_study

    loaded = load_study(study, data=data, likelihood=likelihood)
    given = read_options(context.params)
    out = out or default_folder(loaded.name, data.stem if data else "")
    with open_folder(out, "calibrate", RUN_FILES, overwrite=overwrite, resume=resume) as folder:
        say_what_was_read(loaded)
        fit = calibrate_into(folder, loaded, given, resume=resume)
        if not fit.converged and "separate_modes" not in fit.run:
            more = 4 * fit.run["iterations"]
            print(f"To run on, give --resume --iterations {more}.", file=sys.stderr)
        finish(folder, fit_page(fit), fit.summary().reset_index(), fit.converged)


@distributable
def hindcast(
    context: Context,
    study: options.StudyName,
    until: Annotated[int, Option(metavar="YEAR", help="Fit the rows that end by this year.")],
    sampler: options.SamplerName = None,
    chains: options.Chains = None,
    iterations: options.Iterations = None,
    min_ess: options.MinEss = None,
    solver: options.FitSolver = None,
    rtol: options.FitRtol = None,
    seed: options.FitSeed = None,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Hold back a study's later rows, forecast them, and see how many were covered."""
    from hpvjax.inference.sampler_table import read_options
    from hpvjax.report.fit_page import fit_page
    from hpvjax.report.hindcast_page import hindcast_page
    from hpvjax.storage.folders import open_folder
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.hindcast import FIT_FOLDER, HINDCAST_FILE, hindcast_into

    loaded = load_study(study)
    given = read_options(context.params)
    out = out or default_folder(loaded.name, "hindcast", str(until))
    with open_folder(
        out, "hindcast", [HINDCAST_FILE], overwrite=overwrite, resume=resume
    ) as folder:
        say_what_was_read(loaded)
        result = hindcast_into(folder, loaded, until, given, resume)
        fit_page(result.fit).write(folder.inner(FIT_FOLDER))
        finish(folder, hindcast_page(result), result.table, result.fit.converged)


def compare(
    runs: Annotated[list[Path], Argument(metavar="RUN RUN...", help="Fits of the same data.")],
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Rank fits by leave-one-out cross-validation (PSIS-LOO)."""
    from hpvjax.inference.fit import load_fit
    from hpvjax.report.comparison_page import comparison_page
    from hpvjax.storage.folders import open_folder
    from hpvjax.validation.comparison import compare

    names = [run.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = list(map(str, runs))
    fits = {name: load_fit(run) for name, run in zip(names, runs, strict=True)}
    out = out or default_folder("comparison")
    with open_folder(out, "compare", ["comparison.csv"], overwrite=overwrite) as folder:
        table = compare(fits)
        folder.begin({"runs": names}, {"comparison.csv": table})
        finish(folder, comparison_page(table), table, table["converged"].all())
