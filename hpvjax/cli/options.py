"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hpvjax.errors import InputError

StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A built-in study, such as hpv6-11, or a TOML file.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder to write into.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in that folder.")]
Seed = Annotated[int, Option(help="The same seed gives the same results.")]
SolverName = Annotated[str, Option(help="auto, equilibrium, kvaerno or tsit5.")]
Rtol = Annotated[float, Option(help="The relative tolerance of ODE solves.")]
# A fit's options are None unless given, so that a resumed run keeps its own.
SamplerName = Annotated[
    str | None, Option(help="adaptive (default), paper, nuts, metropolis, lhs, smc or chees.")
]
MinEss = Annotated[float | None, Option(help="The bulk ESS to reach; 1,000 by default.")]
FitSolver = Annotated[str | None, Option(help="auto (default), equilibrium, kvaerno or tsit5.")]
FitRtol = Annotated[float | None, Option(help="Tolerance of ODE solves; 1e-4 by default.")]
FitSeed = Annotated[int | None, Option(help="The same seed, 0 by default, gives the same draws.")]
Chains = Annotated[int | None, Option(help="By default, a number that suits the device.")]
Iterations = Annotated[
    int | None,
    Option(help="Each chain's total length, warm-up included. By default, until convergence."),
]
Resume = Annotated[bool, Option("--resume", help="Continue or extend the run in that folder.")]
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A folder that calibrate wrote.")]
RunOrStudy = Annotated[
    str,
    Argument(
        metavar="RUN_OR_STUDY",
        help="A folder that calibrate wrote; or a study, to forecast from its priors.",
    ),
]
Economics = Annotated[
    str | None,
    Option(metavar="FILE", help="Costs and health, in place of the study's own; or none."),
]
Years = Annotated[
    int | None,
    Option(help="How far to look ahead: 80 by default; in calendar time, from the last data."),
]
Until = Annotated[
    int | None,
    Option(metavar="YEAR", help="The last calendar year: 2100, or 100 years with economics."),
]
Start = Annotated[
    int | None,
    Option(
        metavar="YEAR",
        help="When a programme that counts from 0 begins; by default next year.",
    ),
]
Draws = Annotated[int, Option(help="How many draws of the parameters to use.")]


def parse_pairs(option: str, texts: list[str] | None) -> list[tuple[str, str]]:
    """Return the name and the value of each NAME=VALUE that was given for an option."""
    pairs = []
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"{option} {text}: expected two parts with = between them.")
        name, value = text.split("=", 1)
        pairs.append((name.strip(), value.strip()))
    return pairs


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
