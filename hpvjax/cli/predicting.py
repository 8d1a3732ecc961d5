"""The commands that run the model forward."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hpvjax.cli import options, process
from hpvjax.cli.cluster import distributable
from hpvjax.cli.output import default_folder, finish
from hpvjax.errors import InputError

if TYPE_CHECKING:
    from hpvjax.study.study import Study


def simulate(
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
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-8,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the model forward. A parameter that is not set takes its prior's mean."""
    spans_given = [equilibrium, years is not None, until is not None]
    if spans_given.count(True) != 1:
        raise InputError(
            "Give either --equilibrium or --years N, or in calendar time --until YEAR."
        )
    parameters = options.parse_settings(set_)
    process.configure_jax()
    from hpvjax.forecast.simulation import simulate
    from hpvjax.report.simulation_page import simulation_page
    from hpvjax.storage.folders import open_folder, to_netcdf
    from hpvjax.study.files.loading import load_study

    loaded = load_study(study)
    out = out or default_folder(loaded.name, "simulation")
    with open_folder(
        out, "simulate", ("observables.csv", "states.nc"), overwrite=overwrite
    ) as folder:
        result = simulate(
            loaded,
            parameters,
            years=years,
            until=until,
            programme=programme,
            solver=solver,
            rtol=rtol,
        )
        folder.begin(
            {"R0": result.R0},
            {"observables.csv": result.observables, "states.nc": to_netcdf(result.states)},
        )
        finish(folder, simulation_page(result), table=None, converged=True)


def _programme_names(study: "Study", programmes: list[str] | None) -> list[str]:
    """Return the names of the programmes that will be forecast, for the folder's name."""
    if programmes:
        return [Path(programme).stem for programme in programmes]
    return ["current" if study.programme else "paper"]


@distributable
def vaccinate(
    run: options.RunFolder,
    programme: Annotated[
        list[str] | None,
        Option(
            metavar="NAME_OR_FILE",
            help=(
                "A TOML file, or a name that `describe` lists. Repeatable. By default paper, or "
                "the study's own."
            ),
        ),
    ] = None,
    years: options.Years = None,
    until: options.Until = None,
    start: options.Start = None,
    draws: options.Draws = 1000,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-4,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Forecast vaccination from a fit. Writes into RUN/forecast-PROGRAMME by default."""
    from hpvjax.forecast.forecast import vaccinate
    from hpvjax.inference.fit import load_fit
    from hpvjax.report.forecast_page import forecast_page
    from hpvjax.storage.folders import open_folder

    fit = load_fit(run)
    programmes = programme or None
    out = out or default_folder("forecast", *_programme_names(fit.study, programmes), under=run)
    files = ("forecast.csv", "impact.csv", "yearly.csv", "differences.csv")
    with open_folder(out, "vaccinate", files, overwrite=overwrite) as folder:
        result = vaccinate(
            fit,
            programmes,
            years=years,
            until=until,
            start=start,
            draws=draws,
            seed=seed,
            solver=solver,
            rtol=rtol,
        )
        tables = (result.table, result.impact, result.yearly, result.differences)
        record = {
            "seed": seed,
            "years": result.years,
            "draws": result.draws,
            "failed_draws": result.failed_draws,
        }
        folder.begin(record, dict(zip(files, tables, strict=True)))
        finish(folder, forecast_page(result), result.summary(), fit.converged)


@distributable
def sensitivity(
    run: options.RunFolder,
    programme: Annotated[
        str | None, Option(metavar="NAME_OR_FILE", help="As for vaccinate.")
    ] = None,
    refit: Annotated[bool, Option(help="Also refit with priors on Gamma and theta.")] = True,
    years: options.Years = None,
    until: options.Until = None,
    start: options.Start = None,
    draws: options.Draws = 1000,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-4,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the parameters that drive a forecast's uncertainty."""
    from hpvjax.forecast.sensitivity import sensitivity
    from hpvjax.inference.fit import load_fit
    from hpvjax.report.sensitivity_page import sensitivity_page
    from hpvjax.storage.folders import open_folder

    fit = load_fit(run)
    names = _programme_names(fit.study, [programme] if programme else None)
    out = out or default_folder("sensitivity", *names, under=run)
    with open_folder(out, "sensitivity", ["sensitivity.csv"], overwrite=overwrite) as folder:
        result = sensitivity(
            fit,
            programme,
            refit=refit,
            years=years,
            until=until,
            start=start,
            draws=draws,
            seed=seed,
            solver=solver,
            rtol=rtol,
        )
        folder.begin(
            {"seed": seed, "years": result.years, "draws": draws}, {"sensitivity.csv": result.table}
        )
        finish(folder, sensitivity_page(result), result.outputs, result.converged)
