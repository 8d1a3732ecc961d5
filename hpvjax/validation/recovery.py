"""Recovery studies: simulate data from known parameters, fit them, and compare."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_choice, check_range
from hpvjax.inference.calibration import calibrate
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.fit import Fit
from hpvjax.inference.plan import Options
from hpvjax.inference.sampler_table import MCMC_SAMPLERS, read_options
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.processes import check_processes_agree
from hpvjax.runtime.progress import progress_bar
from hpvjax.storage.checkpoint import Saver
from hpvjax.storage.folders import Folder, inside, open_folder
from hpvjax.storage.formats import format_for, record_to_resume
from hpvjax.study.files.checks import check_has_data
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.settings import build_parameter, shaped_like
from hpvjax.study.study import Study
from hpvjax.validation import synthetic
from hpvjax.validation.batch_fits import GOAL, fit_many
from hpvjax.validation.recovery_result import Recovery
from hpvjax.validation.recovery_scores import coverage_table, score_fit

CHECKPOINT = "checkpoint.jsonl"
RECOVERY_FILES = ("recovery.csv", "coverage.csv", CHECKPOINT)
_DECIDING = ("seed", "sampler", "chains", "iterations", "solver", "rtol")
_CHAINS = 8
_TRAJECTORY_DRAWS = 200


def recover(
    study: Study | None = None,
    *,
    datasets: int = 1,
    truth: Mapping[str, Any] | None = None,
    seed: int = 0,
    sampler: str = "adaptive",
    chains: int | None = None,
    iterations: int | None = None,
    solver: str = "auto",
    rtol: float = 1e-4,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Recovery:
    """Simulate data from known parameters, fit them, and compare.

    Args:
        study: The data are shaped like its own. By default, the paper's synthetic study.
        datasets: How many to simulate and fit, up to 10,000.
        truth: Values by name; the rest then take their prior's mean. By default, each truth is
            drawn from the prior.
        seed: The same seed gives the same results.
        sampler: As for `calibrate`, but only one that has chains, so not "lhs".
        chains: For each data set. By default 8.
        iterations: As for `calibrate`.
        solver: As for `calibrate`.
        rtol: As for `calibrate`.
        out: A folder in which finished fits are saved.
        resume: Whether to keep those that are there.
        overwrite: Whether results that are already there may be replaced.
        progress: Whether to show progress on standard error.

    Returns:
        A `Recovery`.

    Raises:
        InputError: If a truth is impossible, or gives no data.
        StorageError: If a file cannot be written.

    Examples:
        >>> result = hpvjax.recover(hpvjax.load_study("hpv6-11"), datasets=2)
    """
    options = read_options(locals())
    with contextlib.ExitStack() as stack:
        folder = out and stack.enter_context(
            open_folder(Path(out), "recover", RECOVERY_FILES, overwrite=overwrite, resume=resume)
        )
        return recover_into(folder or None, study, datasets, truth, options, resume, progress)


def recover_into(
    folder: Folder | None,
    study: Study | None,
    datasets: int,
    truth: Mapping[str, Any] | None,
    options: Options,
    resume: bool,
    progress: bool = True,
) -> Recovery:
    """`recover`, into a folder that the caller holds."""
    check_range("The number of data sets", datasets, 1, 10_000)
    check_choice("sampler", options.sampler, MCMC_SAMPLERS)
    if study is None:
        study, truth = synthetic.paper_study(), synthetic.PAPER_TRUTH | dict(truth or {})
    check_has_data(study)
    study = synthetic.for_simulation(study)
    fixed = _truth_vector(study, truth) if truth else None
    seed = options.seed
    deciding = {name: x for name, x in asdict(options).items() if name in _DECIDING}

    with computing():
        target = Target(study, options.build_solver())
        chains = _CHAINS if options.chains is None else options.chains
        plan = MCMC_SAMPLERS[options.sampler].plan(target, chains, seed)
        compiled = CompiledTarget(target)
        truths = None if fixed is None else fixed.tolist()
        request = deciding | {"study": fingerprint(study), "truth": truths}
        scores = _begin(folder, {"format_version": format_for(study), "request": request}, resume)

        def dataset(index: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
            rng = np.random.default_rng([seed, 3, index])
            return rng, *synthetic.simulate_dataset(compiled, rng, fixed)

        fit = trajectories = None
        if datasets == 1:
            fit, scores, trajectories = _fit_one(
                folder, target, *dataset(0)[1:], resume, deciding | {"progress": progress}
            )
        else:
            fit_these = partial(fit_many, compiled, plan, dataset, options.iterations)
            scores = _fit_the_rest(folder, scores, datasets, progress, fit_these)

    table = pd.concat(scores).query("dataset < @datasets").sort_values("dataset", kind="stable")
    table = table.set_index("dataset").reset_index()
    result = Recovery(study, table, coverage_table(study, table, fixed is None), fit, trajectories)
    if folder:
        folder.replace(
            folder.without_report()
            | {"recovery.csv": result.table, "coverage.csv": result.coverage}
        )
    return result


def _fit_one(
    folder: Folder | None,
    target: Target,
    truth: np.ndarray,
    observed: np.ndarray,
    resume: bool,
    settings: dict[str, Any],
) -> tuple[Fit, list[pd.DataFrame], np.ndarray | None]:
    """A whole calibration, its score, and for a time course the trajectories."""
    if folder:
        settings |= {"out": folder.inner("fit").path, "resume": resume, "overwrite": not resume}
    fit = calibrate(synthetic.with_values(target.study, observed), min_ess=GOAL.ess, **settings)
    score = score_fit(target.study, truth, fit.values(), fit.summary())
    courses = synthetic.trajectories(target, np.vstack([truth, fit.values(_TRAJECTORY_DRAWS)]))
    return fit, [score.assign(dataset=0, converged=fit.converged)], courses


def _fit_the_rest(
    folder: Folder | None,
    earlier: list[pd.DataFrame],
    datasets: int,
    progress: bool,
    fit: Callable[[list[int]], Iterator[pd.DataFrame]],
) -> list[pd.DataFrame]:
    """The scores of all the data sets. They are saved as they come."""
    scores, lines = list(earlier), list[str]()

    def write() -> None:
        if folder:
            lines.extend(json.dumps(x.to_dict("list")) + "\n" for x in scores[len(lines) :])
            folder.write(CHECKPOINT, "".join(lines))

    done, saver = {int(score["dataset"].iloc[0]) for score in scores}, Saver(write)
    check_processes_agree("checkpoints", len(done))
    with progress_bar("Recovering", progress) as report:
        report("compiling")
        for score in fit([index for index in range(datasets) if index not in done]):
            scores.append(score)
            saver.save_if_due()
            report(f"{len(scores)} of {datasets} data sets", len(scores) / datasets)
    saver.save()
    return scores


def _begin(folder: Folder | None, record: dict[str, Any], resume: bool) -> list[pd.DataFrame]:
    """The scores of the data sets that are already done."""
    if folder is None:
        return []
    has_scores = (folder.path / CHECKPOINT).exists()
    may_change = () if has_scores else ("iterations",)  # one fit can be extended
    if not record_to_resume(folder if resume else None, record["request"], may_change):
        folder.begin(record)
        return []
    if not has_scores:
        folder.write_record(record)
        return []
    file = inside(folder.path, CHECKPOINT)
    try:
        lines = file.read_text("utf-8").splitlines()
        return [pd.DataFrame(json.loads(line)) for line in lines]
    except ValueError as error:
        raise InputError(f"{folder.path / CHECKPOINT} is damaged ({error}).") from None


def _truth_vector(study: Study, truth: Mapping[str, Any]) -> np.ndarray:
    values = np.array([prior.centre for _, prior in study.columns])
    places = study.name_values(np.arange(len(values)))
    for name, value in truth.items():
        check_choice("free parameter", name, places)
        build_parameter(
            name, shaped_like(study.priors[name], value, study.structure), study.structure
        )
        if np.size(value) not in (1, np.size(places[name])) or isinstance(value, str | Mapping):
            raise InputError(
                f"{name}: found {value!r}; expected {np.size(places[name])} number(s)."
            )
        values[places[name]] = value
    return values
