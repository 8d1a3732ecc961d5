"""The commands that run the model forward."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from hpvjax.cli import options, process
from hpvjax.cli.options import ECONOMICS, RTOL, SEED, SOLVER, START, UNTIL, YEARS, options_for
from hpvjax.cli.output import default_folder, finish, in_columns, open_results
from hpvjax.errors import InputError, suggest

if TYPE_CHECKING:
    from hpvjax.inference.fit import Fit
    from hpvjax.storage.folders import Folder
    from hpvjax.study.study import Study

_DIGITS = 6
# Each is written as NAME.csv, from the result's attribute of that name. Two have another.
_FORECAST_TABLES = ("forecast", "impact", "yearly", "differences", "budget", "cohorts")
_APPRAISAL_TABLES = ("economics", "frontier", "acceptability", "pairs", "information")
_ATTRIBUTES = {"forecast": "table", "economics": "table"}
_RunOrStudy = Annotated[
    str,
    Argument(
        metavar="RUN_OR_STUDY",
        help="A folder that calibrate wrote; or a study, to forecast from its priors.",
    ),
]


@options.command(START, SOLVER, distributable=False)
def simulate(
    context: Context,
    study: options.StudyName,
    set_: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A number, or a comma-separated list."),
    ] = None,
    equilibrium: Annotated[bool, Option("--equilibrium", help="Give the equilibrium.")] = False,
    years: Annotated[int | None, Option(help="Give every whole year up to this one.")] = None,
    until: Annotated[
        int | None, Option(metavar="YEAR", help="Give calendar years, under the study's programme.")
    ] = None,
    programme: Annotated[str | None, Option(help="Vaccinate, from the equilibrium.")] = None,
    rtol: options.Rtol = 1e-8,
) -> None:
    """Run the model forward. A parameter that is not set takes its prior's mean."""
    if [equilibrium, years is not None, until is not None].count(True) != 1:
        raise InputError(
            "Give either --equilibrium or --years N, or in calendar time --until YEAR."
        )
    parameters = options.parse_settings(set_)
    from hpvjax.forecast.simulation import simulate
    from hpvjax.report.simulation_page import simulation_page
    from hpvjax.storage.folders import to_netcdf
    from hpvjax.study.files.loading import load_study

    loaded = load_study(study)
    default = default_folder(loaded.name, "simulation")
    files = ("observables.csv", "states.nc")
    with open_results(context, default, files, loaded.warnings) as folder:
        result = simulate(loaded, parameters, **options_for(simulate, context))
        record: dict[str, object] = {"R0": result.R0, "years_used": result.years_used}
        if result.R0_by_type:
            record["R0_by_type"] = result.R0_by_type
        folder.add(
            {"observables.csv": result.observables, "states.nc": to_netcdf(result.states)}, record
        )
        finish(folder, simulation_page(result))


def _fit_or_study(name: str) -> "Fit | Study":
    """Return the fit in a folder, or else the study of that name or file."""
    from hpvjax.inference.fit import load_fit
    from hpvjax.study.files.layers import built_in_studies
    from hpvjax.study.files.loading import load_study

    path = Path(name)
    if path.is_dir():
        return load_fit(path)
    if not path.exists() and name.lower() not in built_in_studies():
        raise InputError(
            f"{name}: there is no such run folder, study file or built-in study. "
            f"{suggest(name, built_in_studies())}"
        )
    return load_study(name)


@contextmanager
def _analysing(
    context: Context, basis: "Fit | Study", files: Sequence[str], kind: str, *programmes: str
) -> "Iterator[tuple[Folder, dict[str, object]]]":
    """Open the folder for an analysis, and begin its record with what shows when it is stale.

    The folder is inside the fit's, or else named after the study. An empty name is the default.
    """
    from hpvjax.forecast.basis import study_of
    from hpvjax.storage.stale import identity_of_fit

    study, run = study_of(basis), Path(context.params["run"])
    usual = "current" if study.in_calendar_time else "paper"
    words = [kind, *(Path(name or usual).stem for name in programmes)]
    identity = identity_of_fit(run)
    source = {"fit": identity} if identity else {"fitted": False}
    is_fit = run.is_dir()
    default = default_folder(*words, under=run) if is_fit else default_folder(study.name, *words)
    with open_results(context, default, files, study.warnings) as folder:
        yield folder, {"seed": context.params["seed"], **source}


@options.command(ECONOMICS, YEARS, UNTIL, START, SOLVER, RTOL, SEED)
def vaccinate(
    context: Context,
    run: _RunOrStudy,
    programme: Annotated[
        list[str] | None,
        Option(
            metavar="NAME_OR_FILE",
            help="A TOML file, or a name that `describe` lists. Repeatable. By default paper, or "
            "the study's own.",
        ),
    ] = None,
    against: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The comparator of the brief and of threshold prices. By default, current.",
        ),
    ] = None,
    by_age: Annotated[
        bool, Option("--by-age", help="Add each year of age, or each age group, to the tables.")
    ] = False,
    draws: options.Draws = 1000,
) -> None:
    """Forecast vaccination from a fit, or from a study's priors.

    Writes into RUN/forecast-PROGRAMME or runs/STUDY-forecast-PROGRAMME by default.
    """
    from hpvjax.forecast.draws import for_a_file
    from hpvjax.forecast.forecast import vaccinate
    from hpvjax.report.forecast_page import forecast_page
    from hpvjax.runtime.compiling import in_background
    from hpvjax.storage.folders import to_csv, to_netcdf

    basis = _fit_or_study(run)
    files = ["draws.nc", *(f"{x}.csv" for x in ("summary", *_FORECAST_TABLES, *_APPRAISAL_TABLES))]
    with _analysing(context, basis, files, "forecast", *programme or [""]) as (folder, record):
        result = vaccinate(basis, programme or None, **options_for(vaccinate, context))
        # HDF5 compresses without Python, so a second core can do that meanwhile.
        netcdf = in_background(partial(to_netcdf, for_a_file(result.draws)))
        contents: dict = {"summary.csv": result.overview()}
        for name in _FORECAST_TABLES:
            contents[f"{name}.csv"] = to_csv(getattr(result, _ATTRIBUTES.get(name, name)), _DIGITS)
        if result.cohorts.empty:
            del contents["cohorts.csv"]
        for name in _APPRAISAL_TABLES if result.appraisal else ():
            contents[f"{name}.csv"] = getattr(result.appraisal, _ATTRIBUTES.get(name, name))
        record |= {
            "years": result.years,
            "years_used": result.years_used,
            "against": result.scenarios.comparator.name,
            "draws": result.solved_draws,
            "failed_draws": result.failed_draws,
        }
        folder.add(contents | {"draws.nc": netcdf.result()}, record)
        finish(folder, forecast_page(result), converged=result.fit is None or result.fit.converged)


@options.command(ECONOMICS, UNTIL, START, RTOL, SEED)
def optimise(
    context: Context,
    run: _RunOrStudy,
    years: Annotated[str, Option(metavar="FIRST-LAST", help="Those of the further rounds.")],
    doses: Annotated[float | None, Option(help="The most further doses, in all.")] = None,
    budget: Annotated[
        float | None, Option(help="Or the most that their price and delivery may come to.")
    ] = None,
    programme: Annotated[
        str | None,
        Option(metavar="NAME_OR_FILE", help="What they come on top of. By default, current."),
    ] = None,
    vaccine: Annotated[
        str | None, Option(help="A product, or its number among the programme's vaccines.")
    ] = None,
    ages: Annotated[str | None, Option(help="Those that may be reached; 9-30 by default.")] = None,
    sex: Annotated[str, Option(help="female, male or both.")] = "both",
    most: Annotated[float, Option(help="No round takes a group's coverage above this.")] = 0.9,
    draws: options.Draws = 200,
) -> None:
    """Find who should get the next dose, and the best use of so many doses or of a budget.

    Writes into RUN/optimum or runs/STUDY-optimum by default.
    """
    from hpvjax.allocation.optimise import optimise
    from hpvjax.report.optimum_page import optimum_page, rules_table
    from hpvjax.storage.folders import to_csv
    from hpvjax.study.files.writing import PROGRAMME_FILE, programme_to_toml

    process.share_one_heap()
    basis = _fit_or_study(run)
    files = ("priorities.csv", "rules.csv", PROGRAMME_FILE)
    with _analysing(context, basis, files, "optimum") as (folder, record):
        result = optimise(basis, **options_for(optimise, context))
        contents = {"priorities.csv": to_csv(result.priorities, _DIGITS)}
        if found := result.allocation:
            contents["rules.csv"] = to_csv(found.table, _DIGITS)
            contents[PROGRAMME_FILE] = programme_to_toml(found.programme)
        folder.add(contents, record | {"draws": result.draws, "years_used": result.years_used})
        table = in_columns(rules_table(result, found)) if found else None
        finish(folder, optimum_page(result), table, result.fit is None or result.fit.converged)


@options.command(YEARS, UNTIL, START, SOLVER, RTOL, SEED)
def sensitivity(
    context: Context,
    run: Annotated[Path, Argument(metavar="RUN", help="A folder that calibrate wrote.")],
    programme: Annotated[
        str | None, Option(metavar="NAME_OR_FILE", help="As for vaccinate.")
    ] = None,
    refit: Annotated[bool, Option(help="Also refit with priors on Gamma and theta.")] = True,
    draws: options.Draws = 1000,
) -> None:
    """Find the parameters that drive a forecast's uncertainty."""
    from hpvjax.forecast.sensitivity import sensitivity
    from hpvjax.inference.fit import load_fit
    from hpvjax.report.sensitivity_page import sensitivity_page

    fit = load_fit(run)
    files = ["sensitivity.csv"]
    with _analysing(context, fit, files, "sensitivity", programme or "") as (folder, record):
        result = sensitivity(fit, programme, **options_for(sensitivity, context))
        record |= {"years": result.years, "years_used": result.years_used, "draws": draws}
        folder.add({"sensitivity.csv": result.table}, record)
        finish(folder, sensitivity_page(result), result.outputs, result.converged)
