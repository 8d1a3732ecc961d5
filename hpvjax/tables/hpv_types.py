"""HPV types by number, as people write them."""

import re

HIGHEST_TYPE = 230  # about as many as have been numbered
_PREFIX = re.compile(r"(?:hpv|types?)[\-‐‑–_]?")
_BETWEEN = re.compile(r"(?:[\s/,;&+]|and|or)+")


def parse_types(text: str) -> tuple[int, ...] | None:
    """Return the types in such as `HPV16`, `hpv-16/18` or `16, 18`, or None if it is no list."""
    numbers = _BETWEEN.split(_PREFIX.sub(" ", text.lower()).strip())
    if not all(re.fullmatch(r"[1-9][0-9]{0,2}", number) for number in numbers):
        return None
    return tuple(sorted(set(map(int, numbers))))
