"""Parameters as a sentence names them: by what they mean."""

import re
from collections.abc import Iterable

from hpvjax.model.parameters import define, stem
from hpvjax.study.study import Study

_FEWEST_WORDS = 3  # of a comment that explains, unlike "Assumed"


def parameters_in_words(study: Study, labels: Iterable[str]) -> str:
    """Return a list such as "years of treatment (DWTm, DWTf); and years of immunity (DI)".

    Those that mean the same are named together. A remark may follow a label, after a space.
    """
    by_meaning: dict[str, list[str]] = {}
    for label in labels:
        by_meaning.setdefault(_meaning(study, label.partition(" ")[0]), []).append(label)
    unexplained = by_meaning.pop("", [])
    items = [f"{meaning} ({', '.join(names)})" for meaning, names in by_meaning.items()]
    *others, last = [*items, *unexplained]
    return f"{'; '.join(others)}; and {last}" if others else last


def _meaning(study: Study, label: str) -> str:
    """Return hpvjax's own words for it, or else the first sentence of the comment beside it."""
    name = label if label in study.parameters else label.rpartition("[")[0]
    meaning = define(stem(name)).meaning or study.notes.get(name, "").partition(". ")[0]
    if len(meaning.split()) < _FEWEST_WORDS:
        return ""
    meaning = re.sub(r" \(.*\)", "", meaning).rstrip(".")
    return meaning if meaning[1].isupper() else meaning[0].lower() + meaning[1:]
