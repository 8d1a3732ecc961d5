"""The commands that fit a study. Each imports what it needs, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from hpvjax.cli import options
from hpvjax.cli.arguments import open_results
from hpvjax.cli.cluster import distributable
from hpvjax.cli.output import default_folder, finish, say_what_was_read


@distributable
def calibrate(
    context: Context,
    study: options.StudyName,
    data: Annotated[Path | None, Option(metavar="FILE", help="Use this table instead.")] = None,
    likelihood: Annotated[
        str | None,
        Option(help="paper or intervals. Rows with intervals or counts get intervals by default."),
    ] = None,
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
    from hpvjax.inference.fit import FLAWS
    from hpvjax.inference.sampler_table import read_options
    from hpvjax.report.fit_page import fit_page
    from hpvjax.storage.run_folder import RUN_FILES
    from hpvjax.study.description import standardised_rates
    from hpvjax.study.files.loading import load_study

    loaded = load_study(study, data=data, likelihood=likelihood)
    given = read_options(context.params)
    default = default_folder(loaded.name, data.stem if data else "")
    with open_results(context, default, RUN_FILES, loaded.warnings) as folder:
        say_what_was_read(loaded)
        fit = calibrate_into(folder, loaded, given)
        if not fit.converged and not (FLAWS.keys() - {"still_adapting"}) & fit.run.keys():
            more = 4 * fit.run["iterations"]
            print(f"To run on, give --resume --iterations {more}.", file=sys.stderr)
        rates = standardised_rates(loaded.measures, fit.table())
        finish(folder, fit_page(fit), fit.summary().reset_index(), fit.converged, rates)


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
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.hindcast import FIT_FOLDER, HINDCAST_FILE, hindcast_into

    loaded = load_study(study)
    given = read_options(context.params)
    default = default_folder(loaded.name, "hindcast", str(until))
    with open_results(context, default, [HINDCAST_FILE], loaded.warnings) as folder:
        say_what_was_read(loaded)
        result = hindcast_into(folder, loaded, until, given)
        fit_page(result.fit).write_into(folder.inner(FIT_FOLDER), folder.warnings, overwrite=True)
        finish(folder, hindcast_page(result), result.table, result.fit.converged)


def compare(
    context: Context,
    runs: Annotated[list[Path], Argument(metavar="RUN RUN...", help="Fits of the same data.")],
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Rank fits by leave-one-out cross-validation (PSIS-LOO)."""
    from hpvjax.inference.fit import load_fit
    from hpvjax.report.comparison_page import comparison_page
    from hpvjax.validation.comparison import compare

    names = [run.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = list(map(str, runs))
    fits = {name: load_fit(run) for name, run in zip(names, runs, strict=True)}
    said = [f"{name}: {warning}" for name, fit in fits.items() for warning in fit.study.warnings]
    with open_results(context, default_folder("comparison"), ["comparison.csv"], said) as folder:
        table = compare(fits)
        folder.add({"comparison.csv": table}, {"runs": names})
        finish(folder, comparison_page(table), table, table["converged"].all())
