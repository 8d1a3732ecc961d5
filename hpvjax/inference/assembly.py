"""Turn the draws of any sampler into a fit: predictions, diagnostics, the mode and the checks."""

import platform
from concurrent.futures import Future
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hpvjax.errors import InputError
from hpvjax.inference.agreement import row_labels
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal, Sample, diagnose
from hpvjax.inference.fit import BAND, Fit, evenly, has_flaws
from hpvjax.inference.forward import Forward, kept_times, labelled_rates
from hpvjax.inference.method import Options, Result
from hpvjax.inference.mode import find_mode, refine_mode
from hpvjax.inference.target import Target, is_large
from hpvjax.runtime.devices import DeviceMap, computing
from hpvjax.runtime.progress import Stopwatch
from hpvjax.solvers.solver import Solver
from hpvjax.storage.migrations import FORMAT
from hpvjax.study.study import Study

_PRIOR_DRAWS = 4000
_DERIVED_DRAWS = 1000
_FEWEST_DERIVED_DRAWS = 200  # where each is costly, or many views each hold a copy of the rates
_CHECKED_DRAWS = 16
_CHECK_RTOL = 1e-6
_YEARS_TO_THE_END = 10_000.0
_NOTABLE_DISAGREEMENT = 0.01
_NEXT_TO_NONE = 1e-3  # in a measure's unit
_AT_THRESHOLD = 0.01  # where R0 is this near to 1, no horizon reaches the equilibrium
_PACKAGES = ("hpvjax", "jax", "jaxlib", "diffrax", "blackjax", "numpyro", "arviz", "numpy")


def fit_from_draws(
    target: Target,
    positions: ArrayLike,
    *,
    sampler: str = "external",
    min_ess: float = 1000,
    seed: int = 0,
) -> Fit:
    """Make a fit from the draws of any sampler.

    Args:
        target: The one that was sampled.
        positions: Unconstrained and after warm-up: [chain, draw, dimension], or one chain.
        sampler: Its name, for the report.
        min_ess: The effective sample size that counts as converged.
        seed: For the prior and the posterior predictive draws.

    Returns:
        A `Fit`, which every analysis takes.

    Raises:
        InputError: If the draws have another shape, or are not finite.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> target = hpvjax.target(fit.study)
        >>> positions = target.unconstrain(dict(fit.group("posterior")))
        >>> same = hpvjax.fit_from_draws(target, positions)
    """
    clock = Stopwatch()
    options = Options.among({"seed": seed, "sampler": sampler, "min_ess": min_ess})
    positions = np.asarray(positions, float)
    has_right_axes = positions.ndim in (2, 3) and positions.shape[-1] == target.dimension
    if not has_right_axes or not positions.size:
        raise InputError(
            f"The draws have the shape {positions.shape}; "
            f"expected (chains, draws, {target.dimension})."
        )
    if not np.isfinite(positions).all():
        raise InputError("Some draws are NaN or infinite; expected finite positions.")
    with computing():
        compiled = CompiledTarget(target)
        sample = compiled.to_values(positions.reshape(-1, *positions.shape[-2:]))
        record = {"chains": len(sample), "iterations": sample.shape[1], "warmup": 0, "thin": 1}
        fit = assemble_fit(compiled, options, Result(sample, diagnose(sample), {}, record))
    return replace(fit, run=fit.run | {"seconds": clock.lap()})


def compile_assembly(compiled: CompiledTarget) -> list[Future]:
    """Start compiling the programs that `assemble_fit` will need."""
    target = compiled.target
    values = target.prior.median[None]
    programs = [compiled.reproduction_numbers.compile(values)]
    if _is_checked(target):
        programs.append(_by_kvaerno(compiled).compile(values))
    elif not (target.is_vectorised or is_large(target.study)):
        programs.append(compiled.gradient.compile(values, compiled.pad(target.observed)))
    return programs


def assemble_fit(compiled: CompiledTarget, options: Options, result: Result) -> Fit:
    """Return the fit that a sampler's result makes."""
    sample, diagnostics, statistics, own_record = result
    target = compiled.target
    study = target.study
    rng = np.random.default_rng([options.seed, 1])
    values = sample.reshape(-1, target.dimension)
    evaluation = compiled.remembered(values, target.observed)
    positions, log_prior = compiled.from_values(values)
    log_density = log_prior + evaluation.log_likelihood.sum(axis=1)
    best = np.nanargmax(log_density)
    if is_large(study):
        mode = refine_mode(compiled, positions[best], log_density[best])
    else:
        mode = find_mode(compiled.value_and_gradient, positions[best], positions)

    draws = {"chain": np.arange(sample.shape[0]), "draw": np.arange(sample.shape[1])}
    rows = {"row": row_labels(study)}

    def labelled(axes: dict[str, Any], **arrays: Any) -> xr.Dataset:
        shape = [len(labels) for labels in axes.values()]
        arrays = {name: (tuple(axes), np.asarray(x).reshape(shape)) for name, x in arrays.items()}
        return xr.Dataset(arrays, axes)

    predicted = target.likelihood.simulate(rng, evaluation.terms, study.noise_parameters(values))
    model = np.nanmean(evaluation.rows, axis=0)
    model_low, model_high = np.nanquantile(evaluation.rows, BAND, axis=0)
    low, high = np.quantile(values, BAND, axis=0)
    summary = diagnostics.assign(mean=values.mean(axis=0), sd=values.std(axis=0))
    summary = summary.assign(low=low, high=high, map=compiled.to_values(mode))
    groups = {
        "posterior": _by_parameter(study, sample),
        "sample_stats": labelled(draws, lp=log_density, **statistics),
        "log_likelihood": labelled(draws | rows, value=evaluation.log_likelihood),
        "posterior_predictive": labelled(draws | rows, value=predicted),
        "prior": _by_parameter(study, study.draw_from_prior(rng, _PRIOR_DRAWS)[None]),
        "observed_data": labelled(rows, value=target.observed),
        "summary": labelled({"parameter": study.labels}, **summary),
        "fitted": labelled(rows, model=model, model_low=model_low, model_high=model_high),
        "derived": _derive(compiled, values),
    }
    record = {
        "format_version": FORMAT,
        "study": study.name,
        "sampler": options.sampler,
        "seed": options.seed,
        "goal": asdict(options.goal),
        **own_record,
        "solver": target.solver.name,
        "rtol": target.solver.rtol,
        **(_kvaerno_check(compiled, values) if _is_checked(target) else {"kvaerno_check": None}),
        "versions": {"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.devices()],
    }
    record["converged"] = Goal(**record["goal"]).is_met(diagnostics) and not has_flaws(record)
    return Fit(study, xr.DataTree.from_dict(groups), record)


def _by_parameter(study: Study, sample: Sample) -> xr.Dataset:
    """Return a variable for each parameter, with an axis for its groups or knots if it has any."""
    coords = {"chain": np.arange(sample.shape[0]), "draw": np.arange(sample.shape[1])}
    variables = {}
    axes, stored = study.axes, study.stored_names
    for name, draws in study.name_values(sample).items():
        variables[stored[name]] = ("chain", "draw", axes.get(name))[: draws.ndim], draws
        if axis := axes.get(name):
            prior = study.priors[name]
            coords[axis] = np.array(prior.knots or study.groups(prior))
    return xr.Dataset(variables, coords)


def _derive(compiled: CompiledTarget, values: np.ndarray) -> xr.Dataset:
    """Return R0, and the rates by sex and age, for some of these draws."""
    study = compiled.target.study
    count = max(0 if is_large(study) else _DERIVED_DRAWS // len(study.views), _FEWEST_DERIVED_DRAWS)
    values = values[evenly(len(values), min(len(values), count))]
    rates = compiled.rates(values).astype(np.float32)
    variables = {
        "R0": (("sample", "group"), compiled.reproduction_numbers(values)),
        "rate": labelled_rates(study, rates, "sample", kept_times(study)),
    }
    derived = xr.Dataset(variables, {"group": [group.name for group in study.type_groups]})
    derived = derived if study.types else derived.isel(group=0, drop=True)
    return derived if len(study.views) > 1 else derived.isel(type=0, drop=True)


def _is_checked(target: Target) -> bool:
    """Return whether it takes the direct equilibrium of groups. Other solvers check themselves."""
    is_direct = target.is_vectorised and target.forward.scenario is None
    return is_direct and not target.study.structure.has_cohorts


def _by_kvaerno(compiled: CompiledTarget, years: float | None = None) -> DeviceMap:
    """Return the paper's way to the equilibrium, in its own years or in so many."""
    design = compiled.padded.forward.design
    forward = Forward(compiled.target.study, Solver("kvaerno", _CHECK_RTOL), design)
    if years:
        forward.design = replace(design, times=np.array([years]))
    return DeviceMap(forward.predict, _CHECKED_DRAWS, vectorise=False, compile_quickly=True)


def _kvaerno_check(compiled: CompiledTarget, values: np.ndarray) -> dict[str, Any]:
    """Solve a few draws again by Kvaerno's method, and return what the record says of that."""
    values = values[evenly(len(values), _CHECKED_DRAWS)]
    own = compiled.rates(values)

    def errors_after(years: float | None) -> np.ndarray:
        _, checked = _by_kvaerno(compiled, years)(values)
        return np.abs(checked - own) / np.maximum(np.maximum(own, checked), _NEXT_TO_NONE)

    errors = errors_after(None)
    if errors.max() > _NOTABLE_DISAGREEMENT:
        # Near R0 = 1, the equilibrium rightly takes longer than the paper's years to reach.
        errors = errors_after(_YEARS_TO_THE_END)
        r0 = compiled.reproduction_numbers(values)
        errors[(np.abs(r0 - 1) < _AT_THRESHOLD).any(axis=1)] *= 0
    by_draw = errors.reshape(len(values), -1).max(axis=1)
    failed = int(np.isnan(by_draw).sum())
    largest = float(np.nanmax(by_draw, initial=0))
    check = {"draws": len(values), "failed": failed, "largest_relative_error": largest}
    flaw = {"failed_check": True} if failed or largest > _NOTABLE_DISAGREEMENT else {}
    return {"kvaerno_check": check, **flaw}
