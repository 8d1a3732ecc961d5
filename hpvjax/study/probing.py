"""Try points of the prior, to choose how a model is solved and to see what its R0 can tell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpvjax.model.dynamics import Declaration
from hpvjax.model.scope import Scope
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.priors import Prior, quantiles

_STIFF_RATE = 20.0  # a year
_QUICK_RATE = 1.5
_EXTREME = 1e-6  # as a quantile


def probed(parameter_map: ParameterMap, priors: Sequence[Prior]) -> Declaration:
    """Return the map's declaration, with all of it that depends on these priors."""
    declaration = parameter_map.declaration
    structure, history = declaration.structure, declaration.history

    def scopes_at(levels: np.ndarray) -> Iterator[Scope]:
        for values in quantiles(priors, levels):
            yield from (Scope(structure, x) for x in parameter_map.model_parameters(values))

    levels = np.random.default_rng(0).random((64, len(priors)))
    rate = _QUICK_RATE if structure.has_cohorts else _STIFF_RATE
    left_quickly = {
        flow.source
        for scope in scopes_at(levels[:8])
        for flow in history.flows
        if flow.constant and np.any(scope.by_group(flow.constant) > rate)
    }
    # No reinfection may be faster than the first, inside the prior or at its corners.
    levels[::2] = np.clip(levels[::2].round(), _EXTREME, 1 - _EXTREME)
    first, *later = dict.fromkeys(flow.slope for flow in history.flows if flow.slope)
    r0_decides = history.has_one_way_in and not any(
        np.any(scope.by_group(slope) > scope.by_group(first))
        for scope in (scopes_at(levels) if later else ())
        for slope in later
    )
    if not structure.has_cohorts:
        return replace(declaration, r0_decides=r0_decides, is_stiff=bool(left_quickly))
    # People cross a chain of quick stages as a wave, which takes shorter passages.
    parts = 1 + math.ceil(max(0, len(left_quickly) - 2) / 8)
    return replace(declaration, r0_decides=r0_decides, parts=parts)
