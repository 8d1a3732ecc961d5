"""The commands for methods research."""

from typing import Annotated

from typer import Argument, Context, Option

from hpvjax.cli import options, process
from hpvjax.cli.arguments import open_results, options_for
from hpvjax.cli.cluster import distributable
from hpvjax.cli.output import default_folder, finish


@distributable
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
    chains: options.Chains = None,
    iterations: options.Iterations = None,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-4,
    seed: options.Seed = 0,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate data from known parameters, and see whether calibration finds them."""
    truth = options.parse_settings(set_)
    from hpvjax.inference.sampler_table import read_options
    from hpvjax.report.recovery_page import recovery_page
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.recovery import RECOVERY_FILES, recover_into

    loaded = load_study(study) if study else None
    default = default_folder(loaded.name if loaded else "synthetic", "recovery")
    given = read_options(context.params)
    warnings = loaded.warnings if loaded else ()
    with open_results(context, default, RECOVERY_FILES, warnings) as folder:
        result = recover_into(folder, loaded, datasets, truth, given)
        table = result.table if result.fit else result.coverage
        finish(folder, recovery_page(result), table, result.converged)


@distributable
def samplers(
    context: Context,
    study: options.StudyName,
    budget: Annotated[
        int | None, Option(help="Evaluations for each sampler; a million, or 40,000 ODE solves.")
    ] = None,
    solver: options.SolverName = "auto",
    rtol: options.Rtol = 1e-4,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    sampler: Annotated[list[str] | None, Option(help="Repeatable. By default, all.")] = None,
    seeds: Annotated[int, Option(help="How many seeds to run with, from --seed on.")] = 1,
    budgets: Annotated[int, Option(help="How many budgets; each is a quarter of the last.")] = 1,
) -> None:
    """Compare the samplers on an equal budget."""
    from hpvjax.inference.sampler_table import SAMPLERS
    from hpvjax.report.samplers_page import samplers_page
    from hpvjax.study.files.loading import load_study
    from hpvjax.validation.sampler_comparison import compare_samplers

    loaded = load_study(study)
    default = default_folder(loaded.name, "samplers")
    with open_results(context, default, ["samplers.csv"], loaded.warnings) as folder:
        chosen = sampler or list(SAMPLERS)
        table = compare_samplers(loaded, chosen, **options_for(compare_samplers, context))
        folder.add({"samplers.csv": table}, {"study": loaded.name, "seed": seed})
        # That some samplers do not converge is this command's finding, not its failure.
        shown = table[["sampler", "seed", "budget", "error", "least_ess", "r_hat", "seconds"]]
        finish(folder, samplers_page(table), shown, converged=True)


def reproduce(
    quick: Annotated[bool, Option("--quick", help="Cut the slow parts short.")] = False,
    seed: options.Seed = 0,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Make the counterpart of every result in the paper. Continues if it was interrupted."""
    process.configure_jax()
    from hpvjax.report.paper_page import paper_page
    from hpvjax.storage.folders import is_interrupted, open_folder
    from hpvjax.validation.paper import PAPER_FILES, reproduce

    out = out or default_folder("paper", "quick" if quick else "")
    resume = resume or (is_interrupted(out) and not overwrite)
    with open_folder(out, "reproduce", PAPER_FILES, overwrite=overwrite, resume=resume) as folder:
        results = reproduce(folder, quick=quick, seed=seed)
        finish(folder, paper_page(results), table=None, converged=not results.unconverged)
