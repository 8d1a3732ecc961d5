"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import hpvjax
from hpvjax.cli import options, process
from hpvjax.errors import InputError

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(
    help="Calibrate an HPV-6/11 transmission model to survey data, and forecast vaccination.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    process.show_warnings_plainly()
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hpvjax {hpvjax.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def calibrate(
    study: options.StudyName,
    data: Annotated[Path | None, Option(metavar="FILE", help="Use this table instead.")] = None,
    sampler: Annotated[str, Option(help="adaptive or paper.")] = "adaptive",
    chains: options.Chains = None,
    iterations: options.Iterations = None,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-4,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the model to a study's data. Writes into runs/STUDY by default."""
    process.configure_jax()
    from hpvjax.inference.folders import open_folder
    from hpvjax.inference.run_folder import RUN_FILES, write_fit
    from hpvjax.report.fit_page import fit_page

    loaded = hpvjax.load_study(study, data=data)
    out = out or Path("runs", loaded.name)
    with open_folder(out, "calibrate", RUN_FILES, overwrite=overwrite) as folder:
        fit = hpvjax.calibrate(
            loaded,
            seed=seed,
            sampler=sampler,
            chains=chains,
            iterations=iterations,
            solver=solver,
            rtol=rtol,
        )
        folder.clear()
        write_fit(fit, folder)
        fit_page(fit).write(folder)
    print(*fit.verdict(), "", fit.summary().to_string(float_format="{:.4g}".format), sep="\n")
    print(f"\nReport: {out / 'report.html'}")
    raise typer.Exit(0 if fit.converged else NOT_CONVERGED)


@app.command()
def simulate(
    study: options.StudyName,
    set_: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A number, or a comma-separated list."),
    ] = None,
    equilibrium: Annotated[bool, Option("--equilibrium", help="Give the equilibrium.")] = False,
    years: Annotated[int | None, Option(help="Give every whole year up to this one.")] = None,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-8,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the model forward. A parameter that is not set takes its prior's mean."""
    if equilibrium == (years is not None):
        raise InputError("Give either --equilibrium or --years N.")
    parameters = dict(map(_parse_setting, set_ or []))
    process.configure_jax()
    from hpvjax.analyses.simulation import simulate
    from hpvjax.inference.folders import open_folder
    from hpvjax.report.simulation_page import simulation_page

    loaded = hpvjax.load_study(study)
    out = out or Path("runs", f"{loaded.name}-simulation")
    with open_folder(
        out, "simulate", ("observables.csv", "states.nc"), overwrite=overwrite
    ) as folder:
        result = simulate(loaded, parameters, years=years, solver=solver, rtol=rtol)
        folder.clear()
        folder.write_record({"R0": result.R0})
        folder.write_table("observables.csv", result.observables)
        folder.write_netcdf("states.nc", result.states)
        simulation_page(result).write(folder)
    print(f"R0 {result.R0:.8g}\nReport: {out / 'report.html'}")


def _parse_setting(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.partition("=")
    try:
        numbers = [float(part) for part in value.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"--set {text}: expected NAME=NUMBER or NAME=NUMBER,NUMBER,..., such as TRm=0.9."
        ) from None
    return name.strip(), numbers[0] if len(numbers) == 1 else numbers
