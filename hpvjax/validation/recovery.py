"""Recovery studies: simulate data from known parameters, fit them, and compare.

One data set gets a whole calibration. Many share one compiled program, a few at a time, and only
their scores are kept, so that memory is bounded.
"""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_choice, check_range, warn
from hpvjax.inference.calibration import (
    SAMPLERS,
    calibrate,
    method_for,
    optional_folder,
    read_options,
)
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import has_flaws
from hpvjax.inference.mcmc import Mcmc
from hpvjax.inference.method import Method, Options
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

_FitEach = Callable[[list[int]], Iterator[pd.DataFrame]]  # from data sets' numbers to their scores


class _Dataset(NamedTuple):
    number: int
    truth: np.ndarray
    observed: np.ndarray
    rng: np.random.Generator  # which simulated it, and goes on to start its chains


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
    settings = {name: getattr(options, name) for name in _OPTIONS}
    listed_truth = None if fixed_truth is None else fixed_truth.tolist()
    request = settings | {"study": fingerprint(study), "truth": listed_truth}

    with computing():
        target = Target(study, options.solver_for(study))
        chains = _CHAINS if options.chains is None else options.chains
        compiled = CompiledTarget(target)
        batch_size = _batch_size(target, chains)
        own = replace(options, chains=chains, min_ess=_GOAL.ess)
        method = method_for(compiled, own, batch_size)

        def simulate(number: int) -> _Dataset:
            rng = np.random.default_rng([options.seed, 3, number])
            return _Dataset(number, *synthetic.simulate_dataset(compiled, rng, fixed_truth), rng)

        def fit_each(numbers: list[int]) -> Iterator[pd.DataFrame]:
            for dataset, state in _finished_runs(method, batch_size, map(simulate, numbers)):
                sample, diagnostics, _, record = method.result(state)
                converged = _GOAL.is_met(diagnostics) and not has_flaws(record)
                score = score_fit(study, dataset.truth, np.concatenate(sample), diagnostics)
                yield score.assign(dataset=dataset.number, converged=converged)

        scores = _begin_or_resume(folder, request, fit_each) if folder else []
        fit = trajectories = None
        if datasets == 1:
            _, values, observed, _ = simulate(0)
            if folder:
                settings |= {"out": folder.inner("fit"), "resume": bool(folder.resumed)}
            simulated = synthetic.with_values(study, observed)
            fit = calibrate(simulated, min_ess=_GOAL.ess, progress=progress, **settings)
            score = score_fit(study, values, fit.values(), fit.summary())
            scores = [score.assign(dataset=0, converged=fit.converged)]
            truth_and_draws = np.vstack([values, fit.values(_TRAJECTORY_DRAWS)])
            trajectories = synthetic.trajectories(target, truth_and_draws)
        else:
            scores = _fit_the_rest(folder, scores, fit_each, datasets, progress)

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
    folder: Folder, request: dict[str, Any], fit_each: _FitEach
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


def _fit_the_rest(
    folder: Folder | None,
    scores: list[pd.DataFrame],
    fit_each: _FitEach,
    datasets: int,
    progress: bool,
) -> list[pd.DataFrame]:
    """Return the earlier scores and the new ones, which are saved as they come."""
    done = {int(score["dataset"].iloc[0]) for score in scores}
    check_processes_agree("checkpoints", len(done))
    lines = [json.dumps(score.to_dict("list")) + "\n" for score in scores]
    saver = Saver(lambda lines: folder.save({CHECKPOINT: "".join(lines)}) if folder else None)
    with progress_bar("Recovering", progress) as report:
        report("compiling")
        for score in fit_each([number for number in range(datasets) if number not in done]):
            scores.append(score)
            lines.append(json.dumps(score.to_dict("list")) + "\n")
            saver.save_if_due(lines)
            report(f"{len(scores)} of {datasets} data sets", len(scores) / datasets)
    saver.save(lines)
    return scores


def _finished_runs(
    method: Method, batch_size: int, datasets: Iterable[_Dataset]
) -> Iterator[tuple[_Dataset, Any]]:
    """Yield each data set with the sampler's last state, as it finishes.

    Markov chains run in batches, a block of steps at a time. After each block, a data set is either
    finished, and gives its place to the next, or ready for another batch.
    """
    if not isinstance(method, Mcmc):  # then it keeps every device busy by itself
        yield from ((x, method.run(method.start(x.rng, x.observed))) for x in datasets)
        return
    target = method.compiled.target
    method.iteration_limit = _MOST_ITERATIONS_IN_TIME if target.integrates else _MOST_ITERATIONS
    # One batch runs while the host tunes and checks another, unless processes must keep one order.
    most_batches = 1 if is_distributed() else 2

    # Fits take longest near R0 = 1. Those go together, and first, so that none is left to run
    # alone at the end. The next to start is the last in this list.
    waiting = sorted(datasets, key=lambda x: -target.study.r0_by_group_on_host(x.truth).min())
    ready: list[tuple[_Dataset, Run]] = []
    running: deque[tuple[list, Future]] = deque()
    while waiting or ready or running:
        free_batches = most_batches - len(running)
        while waiting and len(ready) < batch_size * free_batches:
            dataset = waiting.pop()
            ready.append((dataset, method.start(dataset.rng, dataset.observed)))

        fewest = batch_size if running else 1  # a part of a batch runs only if nothing else does
        if free_batches and len(ready) >= fewest:
            batch, ready = ready[:batch_size], ready[batch_size:]
            advance = partial(method.advance_together, [run for _, run in batch])
            running.append((batch, in_background(advance)))
            continue

        batch, advancing = running.popleft()
        advancing.result()
        for dataset, run in batch:
            if method.has_ended(run):
                yield dataset, run
            else:
                ready.append((dataset, run))


def _batch_size(target: Target, chains: int) -> int:
    """Return how many data sets it takes to keep every device busy."""
    on_a_core = 1 if target.integrates else 32
    chains_per_device = on_a_core if on_cpu() else 1024
    return jax.device_count() * max(1, chains_per_device // max(chains, 1))
