"""The options that several commands share, and how a command is given them."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from hpvjax.cli import process
from hpvjax.errors import InputError


def _option(name: str, kind: Any, help: str, default: Any = None, metavar: Any = None) -> Parameter:
    declared = Option(f"--{name.replace('_', '-')}", help=help, metavar=metavar)
    annotation = Annotated[kind, declared]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A built-in study, such as hpv6-11, or a TOML file.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in that folder.")]
Draws = Annotated[int, Option(help="How many draws of the parameters to use.")]
Rtol = Annotated[float, Option(help="The relative tolerance of ODE solves.")]

OUT = _option("out", Path, "The folder to write into.", metavar="DIR")
OVERWRITE = Parameter("overwrite", Parameter.KEYWORD_ONLY, default=False, annotation=Overwrite)
RESUME = _option("resume", bool, "Continue or extend the run in that folder.", False)
SOLVER = _option("solver", str, "auto, equilibrium, kvaerno or tsit5.", "auto")
RTOL = Parameter("rtol", Parameter.KEYWORD_ONLY, default=1e-4, annotation=Rtol)
SEED = _option("seed", int, "The same seed gives the same results.", 0)
CHAINS = _option("chains", int, "By default, a number that suits the device.")
ITERATIONS = _option(
    "iterations", int, "Each chain's total length, warm-up included. By default, until convergence."
)
# A fit's options are None unless given, so that a resumed run keeps its own.
OF_A_FIT = (
    _option("sampler", str, "adaptive (default), paper, nuts, metropolis, lhs, smc or chees."),
    CHAINS,
    ITERATIONS,
    _option("min_ess", float, "The bulk ESS to reach; 1,000 by default."),
    _option("solver", str, "auto (default), equilibrium, kvaerno or tsit5."),
    _option("rtol", float, "Tolerance of ODE solves; 1e-4 by default."),
    _option("seed", int, "The same seed, 0 by default, gives the same draws."),
    RESUME,
)
CLUSTER = (
    _option("distributed", bool, "Share the work among SLURM or MPI processes.", False),
    _option("coordinator", str, "Without SLURM or MPI: process 0.", metavar="HOST:PORT"),
    _option("processes", int, "How many processes there are."),
    _option("process_id", int, "Which one this is, from 0."),
)
YEARS = _option(
    "years", int, "How far to look ahead: 80 by default; in calendar time, from the last data."
)
UNTIL = _option(
    "until", int, "The last calendar year: 2100, or 100 years with economics.", metavar="YEAR"
)
START = _option(
    "start", int, "When a programme that counts from 0 begins; by default next year.", None, "YEAR"
)
ECONOMICS = _option(
    "economics", str, "Costs and health, in place of the study's own; or none.", metavar="FILE"
)


def command(*shared: Parameter, distributable: bool = True) -> Callable[[Callable], Callable]:
    """Make a command that computes and writes results, with these options after its own.

    It also gets `--out`, `--overwrite` and those of a cluster. It finds them all in its `Context`.
    """

    def decorate(function: Callable) -> Callable:
        own = inspect.signature(function).parameters

        @functools.wraps(function)
        def wrapper(**given: Any) -> None:
            process.configure_jax()
            work = functools.partial(function, **{name: given[name] for name in own})
            distributed, *address = (given.get(option.name) for option in CLUSTER)
            if distributed or address != [None, None, None]:
                process.run_in_cluster(work, *address)
            else:
                work()

        # Typer reads a command's options from its signature.
        options = [*own.values(), *shared, OUT, OVERWRITE, *CLUSTER * distributable]
        vars(wrapper)["__signature__"] = inspect.Signature(options)
        wrapper.__annotations__ = {option.name: option.annotation for option in options}
        return wrapper

    return decorate


def options_for(function: Callable, context: Context) -> dict[str, Any]:
    """Return the command's options that the function takes, by the same names, as keywords."""
    keywords = inspect.getfullargspec(function).kwonlyargs
    return {name: x for name, x in context.params.items() if name in keywords}


def parse_settings(texts: list[str] | None) -> dict[str, float | list[float]]:
    """Return the number, or the list of numbers, that `--set` gives each parameter."""
    settings: dict[str, float | list[float]] = {}
    for text in texts or []:
        name, _, value = text.partition("=")
        try:
            numbers = [float(part) for part in value.strip("[] ").split(",")]
        except ValueError:
            raise InputError(
                f"--set {text}: expected NAME=NUMBER or NAME=NUMBER,NUMBER,..., such as TRm=0.9."
            ) from None
        settings[name.strip()] = numbers[0] if len(numbers) == 1 else numbers
    return settings
