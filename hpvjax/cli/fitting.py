"""The commands that fit a study, and those that test the fits and the samplers."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from hpvjax.cli import options
from hpvjax.cli.options import CHAINS, ITERATIONS, RESUME, RTOL, SEED, SOLVER
from hpvjax.cli.output import default_folder, finish, open_results


@options.command(*options.OF_A_FIT)
def calibrate(
    context: Context,
    study: options.StudyName,
    data: Annotated[Path | None, Option(metavar="FILE", help="Use this table instead.")] = None,
    likelihood: Annotated[
        str | None,
        Option(help="paper or intervals. Rows with intervals or counts get intervals by default."),
    ] = None,
    max_draws: Annotated[
        int | None, Option(help="The most draws to hold, over all chains.")
    ] = None,
    rows_inside: Annotated[
        int | None, Option(help="For lhs: keep the points with this many rows in their intervals.")
    ] = None,
    float32: Annotated[
        bool, Option("--float32", help="Run the chains in single precision, at the equilibrium.")
    ] = False,
) -> None:
    """Fit the model to a study's data. Writes into runs/STUDY by default."""
    from hpvjax.inference.calibration import calibrate_into, read_options
    from hpvjax.inference.fit import FLAWS
    from hpvjax.report.fit_page import fit_page
    from hpvjax.storage.run_folder import RUN_FILES
    from hpvjax.study.description import data_line, standardised_rates
    from hpvjax.study.files.loading import load_study

    loaded = load_study(study, data=data, likelihood=likelihood)
    given = read_options(context.params)
    default = default_folder(loaded.name, data.stem if data else "")
    with open_results(context, default, RUN_FILES, loaded.warnings) as folder:
        if len(loaded.data):
            print(data_line(loaded.data), flush=True)
        fit = calibrate_into(folder, loaded, given)
        if not fit.converged and not (FLAWS.keys() - {"still_adapting"}) & fit.run.keys():
            more = 4 * fit.run["iterations"]
            print(f"To run on, give --resume --iterations {more}.", file=sys.stderr)
        rates = standardised_rates(loaded.measures, fit.table())
        finish(folder, fit_page(fit), fit.summary().reset_index(), fit.converged, rates)


@options.command(*options.OF_A_FIT)
def hindcast(
    context: Context,
    study: options.StudyName,
    until: Annotated[int, Option(metavar="YEAR", help="Fit the rows that end by this year.")],
) -> None:
    """Hold back a study's later rows, forecast them, and see how many were covered."""
    from hpvjax.inference.calibration import read_options
    from hpvjax.report.fit_page import fit_page
    from hpvjax.report.hindcast_page import hindcast_page
    from hpvjax.study.description import data_line
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.hindcast import FIT_FOLDER, HINDCAST_FILE, hindcast_into

    loaded = load_study(study)
    given = read_options(context.params)
    default = default_folder(loaded.name, "hindcast", str(until))
    with open_results(context, default, [HINDCAST_FILE], loaded.warnings) as folder:
        if len(loaded.data):
            print(data_line(loaded.data), flush=True)
        result = hindcast_into(folder, loaded, until, given)
        fit_page(result.fit).write_into(folder.inner(FIT_FOLDER), folder.warnings, overwrite=True)
        finish(folder, hindcast_page(result), result.table, result.fit.converged)


@options.command(distributable=False)
def compare(
    context: Context,
    runs: Annotated[list[Path], Argument(metavar="RUN RUN...", help="Fits of the same data.")],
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


@options.command(CHAINS, ITERATIONS, SOLVER, RTOL, SEED, RESUME)
def recover(
    context: Context,
    study: Annotated[
        str | None, Argument(metavar="[STUDY]", help="By default, the paper's synthetic one.")
    ] = None,
    datasets: Annotated[int, Option(help="How many data sets to simulate and fit.")] = 1,
    set_: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Fix the truth, instead of drawing it."),
    ] = None,
    sampler: Annotated[
        str, Option(help="adaptive, paper, nuts, metropolis, smc or chees.")
    ] = "adaptive",
) -> None:
    """Simulate data from known parameters, and see whether calibration finds them."""
    from hpvjax.inference.calibration import read_options
    from hpvjax.report.recovery_page import recovery_page
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.recovery import RECOVERY_FILES, recover_into

    truth = options.parse_settings(set_)
    loaded = load_study(study) if study else None
    default = default_folder(loaded.name if loaded else "synthetic", "recovery")
    given = read_options(context.params)
    warnings = loaded.warnings if loaded else ()
    with open_results(context, default, RECOVERY_FILES, warnings) as folder:
        result = recover_into(folder, loaded, datasets, truth, given)
        table = result.table if result.fit else result.coverage
        finish(folder, recovery_page(result), table, result.converged)


@options.command(SOLVER, RTOL, SEED)
def samplers(
    context: Context,
    study: options.StudyName,
    budget: Annotated[
        int | None, Option(help="Evaluations for each sampler; a million, or 40,000 ODE solves.")
    ] = None,
    sampler: Annotated[list[str] | None, Option(help="Repeatable. By default, all.")] = None,
    seeds: Annotated[int, Option(help="How many seeds to run with, from --seed on.")] = 1,
    budgets: Annotated[int, Option(help="How many budgets; each is a quarter of the last.")] = 1,
) -> None:
    """Compare the samplers on an equal budget."""
    from hpvjax.inference.calibration import SAMPLERS
    from hpvjax.report.samplers_page import samplers_page
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.sampler_comparison import compare_samplers

    loaded = load_study(study)
    given = options.options_for(compare_samplers, context)
    default = default_folder(loaded.name, "samplers")
    with open_results(context, default, ["samplers.csv"], loaded.warnings) as folder:
        table = compare_samplers(loaded, sampler or list(SAMPLERS), **given)
        folder.add({"samplers.csv": table}, {"study": loaded.name, "seed": given["seed"]})
        # That some samplers do not converge is this command's finding, not its failure.
        shown = table[["sampler", "seed", "budget", "error", "least_ess", "r_hat", "seconds"]]
        finish(folder, samplers_page(table), shown)


@options.command(SEED, RESUME, distributable=False)
def reproduce(
    context: Context,
    quick: Annotated[bool, Option("--quick", help="Cut the slow parts short.")] = False,
) -> None:
    """Make the counterpart of every result in the paper. Continues if it was interrupted."""
    from hpvjax.report.paper_page import paper_page
    from hpvjax.storage.folders import is_interrupted
    from hpvjax.validation.paper import PAPER_FILES, reproduce

    given = context.params
    out = Path(given["out"] or default_folder("paper", "quick" if quick else ""))
    given["resume"] |= is_interrupted(out) and not given["overwrite"]
    with open_results(context, out, PAPER_FILES) as folder:
        results = reproduce(folder, quick=quick, seed=given["seed"])
        finish(folder, paper_page(results), converged=not results.unconverged)
