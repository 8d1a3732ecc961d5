"""Recovery studies: simulate data from known parameters, fit them, and compare.

One data set gets a whole calibration. Many share one compiled program, a few at a time, and only
their scores are kept, so that memory is bounded.
"""

import json
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_choice, check_range, warn
from hpvjax.inference.calibration import calibrate, optional_folder
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import Fit, has_flaws
from hpvjax.inference.mcmc import Mcmc
from hpvjax.inference.method import Method, Result
from hpvjax.inference.plan import Options
from hpvjax.inference.sampler_table import SAMPLERS, method_for, read_options
from hpvjax.inference.target import Target
from hpvjax.runtime.compiling import in_background
from hpvjax.runtime.devices import computing, on_cpu
from hpvjax.runtime.processes import check_processes_agree, is_distributed
from hpvjax.runtime.progress import progress_bar
from hpvjax.samplers.chains import Run
from hpvjax.storage.checkpoint import Saver
from hpvjax.storage.folders import Folder
from hpvjax.storage.records import check_same_request
from hpvjax.storage.writing import inside
from hpvjax.study.files.checks import check_has_data
from hpvjax.study.files.group_checks import check_groups_left_out
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.settings import build_parameter, shaped_like
from hpvjax.study.study import Study
from hpvjax.validation import synthetic
from hpvjax.validation.recovery_result import Recovery, coverage_table, score_fit

CHECKPOINT = "checkpoint.jsonl"
RECOVERY_FILES = ("recovery.csv", "coverage.csv", CHECKPOINT)
_OPTIONS = ("seed", "sampler", "chains", "iterations", "solver", "rtol")  # that `recover` takes
RECOVERY_SAMPLERS = [name for name in SAMPLERS if name != "lhs"]
_GOAL = Goal(ess=400)
_CHAINS = 8
_MOST_ITERATIONS = 200_000
_MOST_ITERATIONS_IN_TIME = 30_000  # where the density needs a solve in time
_TRAJECTORY_DRAWS = 200
_CHANCE_GAP = 6  # between two fits' means, in standard errors of one


class _Dataset(NamedTuple):
    truth: np.ndarray
    observed: np.ndarray
    rng: np.random.Generator  # which simulated it, and goes on to start its chains


class _DatasetRun(NamedTuple):
    """The chains of one data set."""

    dataset: int
    truth: np.ndarray
    run: Run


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
        sampler: As for `calibrate`, but not "lhs".
        chains: For each data set. By default 8, if there are several.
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
    if resume and not out:
        warn("resume=True is unused without `out`, the folder of the study to continue.")
        resume = False
    with optional_folder(
        out or None, "recover", RECOVERY_FILES, overwrite, resume, study
    ) as folder:
        return recover_into(folder, study, datasets, truth, options, progress)


def recover_into(
    folder: Folder | None,
    study: Study | None,
    datasets: int,
    truth: Mapping[str, Any] | None,
    options: Options,
    progress: bool = True,
) -> Recovery:
    """Do what `recover` does, in a folder that the caller has opened."""
    check_range("The number of data sets", datasets, 1, 10_000)
    check_choice("sampler", options.sampler, RECOVERY_SAMPLERS)
    if study is None:
        study = synthetic.paper_study()
        truth = synthetic.PAPER_TRUTH | dict(truth or {})
    check_has_data(study)
    study = synthetic.for_simulation(study)
    fixed_truth = _truth_vector(study, truth) if truth else None
    settings = {name: value for name, value in asdict(options).items() if name in _OPTIONS}

    with computing():
        target = Target(study, options.solver_for(study))
        chains = _CHAINS if options.chains is None else options.chains
        compiled = CompiledTarget(target)
        batch_size = _batch_size(target, chains)
        own = replace(options, chains=chains, min_ess=_GOAL.ess)
        method = method_for(compiled, own, batch_size)
        request = settings | {
            "study": fingerprint(study),
            "truth": None if fixed_truth is None else fixed_truth.tolist(),
        }

        def simulate(index: int) -> _Dataset:
            rng = np.random.default_rng([options.seed, 3, index])
            values, observed = synthetic.simulate_dataset(compiled, rng, fixed_truth)
            return _Dataset(values, observed, rng)

        def fit_each(indices: list[int]) -> Iterator[pd.DataFrame]:
            if isinstance(method, Mcmc):
                return _fit_many(method, batch_size, simulate, indices)
            return _fit_in_turn(method, simulate, indices)

        scores = _begin_or_resume(folder, request, fit_each) if folder else []
        fit = trajectories = None
        if datasets == 1:
            dataset = simulate(0)
            fit = _calibrate_one(folder, target, dataset.observed, settings, progress)
            score = score_fit(target.study, dataset.truth, fit.values(), fit.summary())
            scores = [score.assign(dataset=0, converged=fit.converged)]
            truth_and_draws = np.vstack([dataset.truth, fit.values(_TRAJECTORY_DRAWS)])
            trajectories = synthetic.trajectories(target, truth_and_draws)
        else:
            done = {int(score["dataset"].iloc[0]) for score in scores}
            check_processes_agree("checkpoints", len(done))
            left = [index for index in range(datasets) if index not in done]
            scores = _collect_scores(folder, scores, fit_each(left), datasets, progress)

    # A resumed study may hold more data sets than are asked for.
    table = pd.concat(scores).query("dataset < @datasets").sort_values("dataset", kind="stable")
    table = table.set_index("dataset").reset_index()  # which makes it the first column
    coverage = coverage_table(study, table, from_prior=fixed_truth is None)
    if folder:
        folder.add({"recovery.csv": table, "coverage.csv": coverage}, {"request": request})
    return Recovery(study, table, coverage, fit, trajectories)


def _truth_vector(study: Study, truth: Mapping[str, Any]) -> np.ndarray:
    """Return the given values, checked, with the centre of its prior for each other parameter."""
    values = np.array([prior.centre for _, prior in study.columns])
    columns = study.name_values(np.arange(len(values)))
    for name, value in truth.items():
        check_choice("free parameter", name, columns)
        shaped = shaped_like(study.priors[name], value, study.structure)
        build_parameter(name, shaped, study.structure)  # refuses an impossible value
        size = np.size(columns[name])
        if np.size(value) not in (1, size) or isinstance(value, str | Mapping):
            raise InputError(f"{name}: found {value!r}; expected {size} number(s).")
        values[columns[name]] = value
    check_groups_left_out(truth, study.parameters)
    return values


def _begin_or_resume(
    folder: Folder, request: dict[str, Any], fit_each: Callable[[list[int]], Iterator[pd.DataFrame]]
) -> list[pd.DataFrame]:
    """Prepare the folder, and return the scores of the data sets that are already fitted."""
    if not folder.resumed:
        folder.begin({"request": request})
        return []
    file = inside(folder.path, CHECKPOINT)
    try:
        lines = file.read_text("utf-8").splitlines() if file.exists() else []
        scores = [pd.DataFrame(json.loads(line)) for line in lines]
    except ValueError as error:
        raise InputError(f"{file} is damaged ({error}).") from None
    before = folder.resumed["request"]
    may_change = () if scores else ("iterations",)  # a single fit can be extended
    if before["study"] is None:
        # The folder does not say what its study was, so one of its data sets is fitted again.
        check_same_request(folder.path, before, request | {"study": None}, may_change)
        if not scores or _agree(scores[0], *fit_each([int(scores[0]["dataset"].iloc[0])])):
            before = request
    check_same_request(folder.path, before, request, may_change)
    folder.save({}, {"request": request})
    return scores


def _agree(stored: pd.DataFrame, again: pd.DataFrame) -> bool:
    """Return whether two fits have one truth, and differ by no more than the chains' chance."""
    if list(stored["parameter"]) != list(again["parameter"]):
        return False
    error = stored["sd"] / np.sqrt(stored["ess_bulk"].astype(float))
    is_far = (stored["mean"] - again["mean"]).abs() > _CHANCE_GAP * error
    return np.allclose(stored["truth"], again["truth"]) and not is_far.any()


def _calibrate_one(
    folder: Folder | None,
    target: Target,
    observed: np.ndarray,
    settings: dict[str, Any],
    progress: bool,
) -> Fit:
    """Return the fit of one data set, which has a run folder inside the study's."""
    if folder:
        settings = settings | {"out": folder.inner("fit"), "resume": bool(folder.resumed)}
    study = synthetic.with_values(target.study, observed)
    return calibrate(study, min_ess=_GOAL.ess, progress=progress, **settings)


def _collect_scores(
    folder: Folder | None,
    earlier: list[pd.DataFrame],
    new_scores: Iterator[pd.DataFrame],
    datasets: int,
    progress: bool,
) -> list[pd.DataFrame]:
    """Return the earlier scores and the new ones, which are saved as they come."""
    scores = list(earlier)
    lines: list[str] = []

    def write_checkpoint(scores: list[pd.DataFrame]) -> None:
        if folder:
            for score in scores[len(lines) :]:
                lines.append(json.dumps(score.to_dict("list")) + "\n")
            folder.save({CHECKPOINT: "".join(lines)})

    saver = Saver(write_checkpoint)
    with progress_bar("Recovering", progress) as report:
        report("compiling")
        for score in new_scores:
            scores.append(score)
            saver.save_if_due(scores)
            report(f"{len(scores)} of {datasets} data sets", len(scores) / datasets)
    saver.save(scores)
    return scores


def _fit_many(
    method: Mcmc, batch_size: int, simulate: Callable[[int], _Dataset], indices: list[int]
) -> Iterator[pd.DataFrame]:
    """Fit these data sets in batches, and yield each one's scores as it finishes.

    A batch takes one block of steps. Then each data set in it is either finished, and gives its
    place to the next, or ready for another batch.
    """
    target = method.compiled.target
    method.iteration_limit = _MOST_ITERATIONS_IN_TIME if target.integrates else _MOST_ITERATIONS
    # One batch runs while the host tunes and checks another, unless processes must keep one order.
    most_batches = 1 if is_distributed() else 2

    # Fits take longest near R0 = 1. Those go together, and first, so that none is left to run
    # alone at the end. The next to start is the last in this list.
    r0_by_group = target.study.r0_by_group_on_host
    waiting = sorted(indices, key=lambda index: -r0_by_group(simulate(index).truth).min())
    ready: list[_DatasetRun] = []
    running: deque[tuple[list[_DatasetRun], Future]] = deque()
    while waiting or ready or running:
        free_batches = most_batches - len(running)
        while waiting and len(ready) < batch_size * free_batches:
            index = waiting.pop()
            dataset = simulate(index)
            run = method.start(dataset.rng, dataset.observed)
            ready.append(_DatasetRun(index, dataset.truth, run))

        fewest = batch_size if running else 1  # a part of a batch runs only if nothing else does
        if free_batches and len(ready) >= fewest:
            batch = ready[:batch_size]
            del ready[:batch_size]
            advance = partial(method.advance_together, [fitting.run for fitting in batch])
            running.append((batch, in_background(advance)))
            continue

        batch, advancing = running.popleft()
        advancing.result()
        for fitting in batch:
            if method.has_ended(fitting.run):
                yield _score(
                    target.study, fitting.dataset, fitting.truth, method.result(fitting.run)
                )
            else:
                ready.append(fitting)


def _fit_in_turn(
    method: Method, simulate: Callable[[int], _Dataset], indices: list[int]
) -> Iterator[pd.DataFrame]:
    """Fit one data set after another, with a sampler that keeps every device busy by itself."""
    for index in indices:
        truth, observed, rng = simulate(index)
        result = method.result(method.run(method.start(rng, observed)))
        yield _score(method.compiled.target.study, index, truth, result)


def _batch_size(target: Target, chains: int) -> int:
    """Return how many data sets it takes to keep every device busy."""
    if not on_cpu():
        chains_per_device = 1024
    elif target.integrates:
        chains_per_device = 1
    else:
        chains_per_device = 32
    return jax.device_count() * max(1, chains_per_device // max(chains, 1))


def _score(study: Study, dataset: int, truth: np.ndarray, result: Result) -> pd.DataFrame:
    converged = _GOAL.is_met(result.diagnostics) and not has_flaws(result.record)
    score = score_fit(study, truth, result.sample.reshape(-1, len(truth)), result.diagnostics)
    return score.assign(dataset=dataset, converged=converged)
