"""Keep the warnings that a piece of work gives, for its record and its page."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from hpvjax.errors import HpvjaxWarning


@contextlib.contextmanager
def logged_warnings(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """Give a list of the `earlier` warnings, to which each new one is added as it is given.

    The caller's filters still decide which are shown, but not which are kept.
    """
    log = list(earlier)
    filters, show = list(warnings.filters), warnings.showwarning

    def keep_and_pass_on(message: Any, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, HpvjaxWarning):
            return show(message, category, *place)
        if str(message) not in log:
            log.append(str(message))
        if str(message) not in passed_on:
            passed_on.add(str(message))
            with warnings.catch_warnings():
                warnings.filters[:] = filters  # type: ignore[index]
                warnings.showwarning = show
                warnings.warn_explicit(message, category, *place[:2])
        return None

    passed_on: set[str] = set()
    with warnings.catch_warnings(action="always", category=HpvjaxWarning):
        warnings.showwarning = keep_and_pass_on  # type: ignore[assignment]
        yield log
