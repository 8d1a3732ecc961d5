"""Make a fit from the draws of any sampler."""

from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from hpvjax.errors import InputError
from hpvjax.inference.assembly import assemble_fit
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal, diagnose
from hpvjax.inference.fit import Fit
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import Stopwatch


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
    clock, positions = Stopwatch(), np.asarray(positions, float)
    if (
        positions.ndim not in (2, 3)
        or positions.shape[-1] != target.dimension
        or not positions.size
    ):
        raise InputError(
            f"The draws have the shape {positions.shape}; "
            f"expected (chains, draws, {target.dimension})."
        )
    if not np.isfinite(positions).all():
        raise InputError("Some draws are NaN or infinite; expected finite positions.")
    with computing():
        compiled = CompiledTarget(target)
        sample = compiled.to_values(positions.reshape(-1, *positions.shape[-2:]))
        record = {
            "sampler": sampler,
            "seed": seed,
            "chains": len(sample),
            "iterations": sample.shape[1],
        }
        record |= {"warmup": 0, "thin": 1, "goal": asdict(Goal(ess=min_ess))}
        fit = assemble_fit(compiled, sample, diagnose(sample), {}, record)
    return fit.recording(converged=fit.converged, seconds=clock.seconds)
