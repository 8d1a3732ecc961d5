"""Run samplers on one study with the same budget, and judge them by error and by efficiency."""

import itertools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import Array

from hpvjax.errors import InputError, check_choice, check_range, check_seed, warn
from hpvjax.inference.calibration import SAMPLERS, method_for
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import MANY_CHAINS, Sample, diagnose
from hpvjax.inference.method import GRADIENT_COST, Options
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import Report, progress_bar
from hpvjax.solvers.solver import Solver
from hpvjax.study.study import Study
from hpvjax.validation.reference import Errors, Reference, reference_for

OwnSampler: TypeAlias = Callable[[Target, Array, int], Any]
_EFFICIENCY = (
    "least_ess", "seconds", "ess_per_second", "evaluations", "gradients", "ess_per_evaluation",
    "r_hat", "compile_seconds",
)  # fmt: skip
_BUDGET = 1_000_000
_BUDGET_IF_EXPENSIVE = 40_000
_COSTS = (1, GRADIENT_COST)
_LEAST_BUDGET = 1000
_BETWEEN_BUDGETS = 4  # a factor


class _Effort(NamedTuple):
    evaluations: int
    gradients: int
    seconds: float
    compile_seconds: float


_Trial = tuple[Sample, pd.DataFrame, _Effort]  # the table is the sample's diagnostics


class _OwnSamplerError(Exception):
    """A user's sampler gave no draws that can be used. Its message says why."""


def compare_samplers(
    study: Study,
    samplers: str | Sequence[str | tuple[str, OwnSampler]] = tuple(SAMPLERS),
    *,
    budget: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    budgets: int = 1,
    solver: str = "auto",
    rtol: float = 1e-4,
    progress: bool = True,
) -> pd.DataFrame:
    """Run samplers on one study, each with the same budget.

    Args:
        study: From `load_study`.
        samplers: A name or several; by default, all. Your own is `("mine", run)`, where
            `run(target, key, budget)` returns unconstrained positions after warm-up, as
            [chain, draw, dimension].
        budget: Evaluations of the density, warm-up included; a gradient counts as three. By default
            a million, or 40,000 where each takes milliseconds.
        seed: The same seed gives the same results.
        seeds: How many to run with, from that one on.
        budgets: How many to run with. Each is a quarter of the one before, down to 1,000.
        solver: "auto", "kvaerno", "tsit5" or, where no time passes, "equilibrium".
        rtol: The relative tolerance of solves in time.
        progress: Whether to show progress on standard error.

    Returns:
        A table with a row for each sampler, seed and budget, which `plot` and `write_report` take.
        Where the study has a reference posterior, `error`, `sd_error` and `quantile_error` are the
        largest in any parameter's mean, sd and quantiles, in its sds. `distance_to_X` is the
        largest gap between its means and those of X, in the sds of the sampler with the most
        effective draws. If your own sampler fails, its row's `note` says how.

    Raises:
        InputError: If a name or the budget is wrong.

    Examples:
        >>> study = hpvjax.load_study("hpv6-11")
        >>> table = hpvjax.compare_samplers(study, ["adaptive", "lhs"], budget=20_000)
    """
    contenders = _contenders([samplers] if isinstance(samplers, str) else samplers)
    check_seed(seed)
    check_range("The number of seeds", seeds, 1, 100)
    check_range("The number of budgets", budgets, 1, 10)
    reference = reference_for(study)
    tables = []
    with computing(), progress_bar("Comparing samplers", progress) as report:
        target = Target(study, Solver(solver, rtol))
        if budget is None:
            budget = _BUDGET_IF_EXPENSIVE if target.is_expensive else _BUDGET
        check_range("The budget", budget, _LEAST_BUDGET, 10**8 // target.dimension)
        compiled = CompiledTarget(target)
        sizes = [max(budget // _BETWEEN_BUDGETS**k, _LEAST_BUDGET) for k in range(budgets)]
        for own_seed, size in itertools.product(range(seed, seed + seeds), dict.fromkeys(sizes)):
            table = _contest(contenders, compiled, size, own_seed, reference, report)
            tables.append(table.assign(seed=own_seed, budget=size))
    distances = [f"distance_to_{name}" for name in contenders]
    columns = ["sampler", *_EFFICIENCY, *distances, *Errors._fields, "seed", "budget", "note"]
    table = pd.concat(tables, ignore_index=True).reindex(columns=columns)
    table.attrs["study"] = study.name
    return table


def _contenders(samplers: Sequence[str | tuple[str, OwnSampler]]) -> dict[str, OwnSampler | None]:
    """Return each one's name, with its function if it is the user's own."""
    contenders: dict[str, OwnSampler | None] = {}
    for sampler in samplers:
        match sampler:
            case str():
                check_choice("sampler", sampler, SAMPLERS)
                contenders[sampler] = None
            case (str(name), run) if callable(run):
                if name in contenders or name in SAMPLERS:
                    raise InputError(f"The name '{name}' is taken. Give your sampler another.")
                contenders[name] = run
            case _:
                raise InputError(
                    f'Found the sampler {sampler!r:.60}; expected a name, or ("mine", run).'
                )
    if not contenders:
        raise InputError("Expected at least one sampler.")
    return contenders


def _contest(
    contenders: dict[str, OwnSampler | None],
    compiled: CompiledTarget,
    budget: int,
    seed: int,
    reference: Reference | None,
    report: Report,
) -> pd.DataFrame:
    """Return a row for each sampler, in which its worst parameter counts."""
    rows: dict[str, dict[str, Any]] = {name: {"sampler": name, "note": ""} for name in contenders}
    samples = {}
    for name, run in contenders.items():
        report(name, 0)
        try:
            samples[name], diagnostics, effort = (
                _own_trial(run, compiled, budget, seed)
                if run
                else _trial(name, compiled, budget, seed, report)
            )
        except _OwnSamplerError as error:
            warn(f"The sampler '{name}' {error}. Its row is left empty.")
            rows[name]["note"] = f"It {error}."
            continue
        least_ess = diagnostics["ess_bulk"].min()
        rows[name] |= effort._asdict() | {
            "least_ess": least_ess,
            "ess_per_second": least_ess / effort.seconds,
            "ess_per_evaluation": least_ess / (effort.evaluations + effort.gradients),
            "r_hat": diagnostics["r_hat"].max(skipna=False),
        }
        rows[name] |= reference.errors_of(samples[name])._asdict() if reference else {}
    if samples:
        best = max(samples, key=lambda name: np.nan_to_num(rows[name]["least_ess"]))
        sd = samples[best].std(axis=(0, 1))
        means = {name: sample.mean(axis=(0, 1)) for name, sample in samples.items()}
        with np.errstate(all="ignore"):
            for name, other in itertools.product(means, means):
                rows[name][f"distance_to_{other}"] = np.abs((means[name] - means[other]) / sd).max()
    return pd.DataFrame(rows.values())


def _trial(name: str, compiled: CompiledTarget, budget: int, seed: int, report: Report) -> _Trial:
    began = time.perf_counter()
    method = method_for(compiled, Options(seed, name, budget=budget))
    compiling = method.compile()
    state = method.start(method.options.generator(), compiled.target.observed)
    wait(compiling)
    ready = time.perf_counter()
    state = method.run(state, lambda x: report(name, np.dot(method.cost(x), _COSTS) / budget))
    effort = _Effort(*method.cost(state), time.perf_counter() - ready, ready - began)
    return *method.result(state)[:2], effort


def _own_trial(run: OwnSampler, compiled: CompiledTarget, budget: int, seed: int) -> _Trial:
    """Run a user's sampler, which is trusted to keep to its budget. Its compiling is timed too."""
    target = compiled.target
    began = time.perf_counter()
    try:
        returned = jax.block_until_ready(run(target, jax.random.key(seed), budget))
    except Exception as error:  # whatever went wrong in it, the other samplers go on
        raise _OwnSamplerError(f"raised {type(error).__name__}: {error!s:.300}") from error
    effort = _Effort(budget, 0, time.perf_counter() - began, compile_seconds=np.nan)
    expected = f"expected positions of the shape (chains, draws, {target.dimension})"
    try:
        positions = np.asarray(returned, float)
    except (TypeError, ValueError):
        raise _OwnSamplerError(f"returned a {type(returned).__name__}; {expected}") from None
    if positions.ndim != 3 or positions.shape[-1] != target.dimension or not positions.size:
        raise _OwnSamplerError(f"returned the shape {positions.shape}; {expected}")
    if not np.isfinite(positions).all():
        raise _OwnSamplerError("returned NaN or infinite positions")
    sample = compiled.to_values(positions)
    return sample, diagnose(sample, nested=len(sample) >= MANY_CHAINS), effort
