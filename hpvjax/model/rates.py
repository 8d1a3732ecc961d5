"""The former interface of `conditions.py`."""

from collections.abc import Sequence

from hpvjax.model import conditions as required
from hpvjax.model.conditions import Condition, Ranges
from hpvjax.model.history import History, Measure
from hpvjax.model.scope import Scope

__all__ = ["Condition", "build_rates", "conditions"]


def build_rates(history: History, measures: Sequence[Measure], scope: Scope) -> list[Condition]:
    return required.conditions(history, measures, (), scope)


def conditions(
    history: History, measures: Sequence[Measure], ranges: Ranges, rates: object, scope: Scope
) -> list[Condition]:
    return required.conditions(history, measures, ranges, scope)
