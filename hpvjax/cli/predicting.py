"""The commands that run the model forward."""

from typing import Annotated

from typer import Option

import hpvjax
from hpvjax.cli import options, process
from hpvjax.cli.output import default_folder, finish
from hpvjax.errors import InputError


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
    out = out or default_folder(loaded.name, "simulation")
    with open_folder(
        out, "simulate", ("observables.csv", "states.nc"), overwrite=overwrite
    ) as folder:
        result = simulate(loaded, parameters, years=years, solver=solver, rtol=rtol)
        folder.begin({"R0": result.R0})
        folder.write_table("observables.csv", result.observables)
        folder.write_netcdf("states.nc", result.states)
        finish(folder, simulation_page(result), None, True)


def _parse_setting(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.partition("=")
    try:
        numbers = [float(part) for part in value.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"--set {text}: expected NAME=NUMBER or NAME=NUMBER,NUMBER,..., such as TRm=0.9."
        ) from None
    return name.strip(), numbers[0] if len(numbers) == 1 else numbers
