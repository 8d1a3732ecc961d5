"""The errors and the one warning that hpvjax addresses to its users."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says what, where and why."""


class StorageError(InputError):
    """A file could not be written, as on a full disk or while another program holds it.

    Nothing in the input is wrong, and what was saved before is whole.
    """


class HpvjaxWarning(UserWarning):
    """The work goes on, but the user should know."""


def warn(message: str) -> None:
    """Issue an `HpvjaxWarning`, attributed to the caller of the function that warns."""
    warnings.warn(message, HpvjaxWarning, stacklevel=3)


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Put the place, if there is one, in front of any `InputError` from inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None


def suggest(found: object, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(found).lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    return f"Expected one of: {', '.join(by_lower_case.values())}."


def check_choice(what: str, found: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if found not in choices:
        raise InputError(f"Unknown {what} '{found}'. {suggest(found, choices)}")


def check_range(what: str, found: float, low: float, high: float) -> None:
    if not low <= found <= high:
        raise InputError(f"{what} is {found:,}; expected a value from {low:,} to {high:,}.")


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral):
        raise InputError(f"The seed is {seed!r:.80}; expected a whole number, such as 0.")
    check_range("The seed", seed, 0, 2**63 - 1)


def for_shell(argument: object) -> str:
    """Return one argument of a command, written so that a POSIX shell and Windows' cmd read it."""
    text = str(argument)
    if re.fullmatch(r"[\w./:@+-][\w./:@+=-]*", text):
        return text
    # Double quotes are the only ones that cmd knows.
    return '"' + text.replace('"', r"\"") + '"'
