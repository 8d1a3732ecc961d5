"""Numbers as a sentence gives them."""

import math

_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))


def amount(number: float) -> str:
    """Return a number in such words as "4.01 million", "25,300", "6,744" or "0.52"."""
    return _in_scale(number, *_scale_of(abs(number)))


def estimate(mean: float, low: float, high: float) -> str:
    """Return a mean and its interval, such as "4.01 million (3.20 to 5.13)"."""
    scale, word = _scale_of(abs(mean))
    ends = (_in_scale(end, scale, "") for end in (low, high))
    return f"{_in_scale(mean, scale, word)} ({' to '.join(ends)})"


def chance(share: float) -> str:
    if math.isnan(share):
        return "–"
    if share > 0.99:
        return "over 99%"
    if share < 0.01:
        return "under 1%"
    return f"{share:.0%}"


def percentage(rate: float) -> str:
    return f"{100 * rate:.3g}%"


def _scale_of(size: float) -> tuple[float, str]:
    return next(((scale, word) for scale, word in _LARGE if size >= 0.9995 * scale), (1, ""))


def _in_scale(number: float, scale: float, word: str) -> str:
    """Round to three figures, but to at most three decimals. Thousands keep all four."""
    number /= scale
    if not math.isfinite(number):
        return "–"
    if abs(number) < 5e-4:
        return "0"
    decimals = 2 - math.floor(math.log10(abs(number)))
    if decimals < -1:
        number = round(number, decimals)
    return f"{number:,.{min(max(decimals, 0), 3)}f}{word}"
