"""Parameters as a sentence names them: by what they mean."""

import re
from collections.abc import Iterable

from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import define, stem
from hpvjax.study.groups import overlap, split_name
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


def unknown_in_words(study: Study, name: str) -> str:
    """Return what one of a forecast's unknowns means: a parameter's label, or a stated prior."""
    if name not in study.labels:
        meaning = name.rpartition(" ~ ")[0]
        if found := re.fullmatch(r"chance that (.+) is positive in (.+)", meaning):
            return f"how often the test {found[1]} finds {_state(study, found[2])}"
        return meaning
    setting = name if name in study.priors else name.rpartition("[")[0]
    bare, group = split_name(setting)
    which = [x.title for x in study.types if x.name == group]
    if setting != name:
        which.append(f"{study.priors[setting].by or 'age'} {name[len(setting) + 1 : -1]}")
    if stem(bare) != bare or bare.endswith(("_m", "_f")):
        which.append("males" if bare.endswith("m") else "females")
    meaning = _meaning(study, name) or f"the parameter {bare}{_where_used(study, bare)}"
    return f"{meaning} ({', '.join(which)})" if which else meaning


def _where_used(study: Study, name: str) -> str:
    """Return words such as " in the rate from I to R", for one that nothing explains."""

    def has_it(*formulas: Formula) -> bool:
        return any(overlap(x, name) for formula in formulas for x in formula.names)

    for flow in study.history.flows:
        if has_it(flow.rate):
            return f" in the rate from {_state(study, flow.source)} to {_state(study, flow.target)}"
    for measure in study.measures:
        if has_it(measure.times, measure.explained):
            return f" in what is observed of {measure.phrase}"
    for other, formula in study.parameters.items():
        if isinstance(formula, Formula) and has_it(formula):
            return f" in {_meaning(study, other) or other}"
    return " in the programme" if study.programme and name in study.programme.named else ""


def _state(study: Study, compartment: str) -> str:
    return dict(study.history.labels).get(compartment, "").lower() or compartment


def _meaning(study: Study, label: str) -> str:
    """Return hpvjax's own words for it, or else the first sentence of the comment beside it."""
    name = label if label in study.parameters else label.rpartition("[")[0]
    meaning = define(stem(name)).meaning or study.notes.get(name, "").partition(". ")[0]
    if len(meaning.split()) < _FEWEST_WORDS:
        return ""
    meaning = re.sub(r" \(.*\)", "", meaning).rstrip(".")
    return meaning if meaning[1].isupper() else meaning[0].lower() + meaning[1:]
