"""Write a study as a commented TOML file that needs no base."""

import hashlib
import textwrap
from dataclasses import asdict
from typing import Any

import tomli_w

from hpvjax.model.parameters import PARAMETERS, default_values
from hpvjax.study.priors import FAMILIES, Prior
from hpvjax.study.study import Study, Value
from hpvjax.study.tables import clean_table

DATA_FILE = "data.csv"
_STRUCTURE = {
    "age_edges": "Each group runs from one edge up to the next",
    "activity_shares": "From the least active group; they add up to 1",
    "age_gap": "In groups; negative pairs older women with younger men",
    "seropositivity": '"while-immune" or "persistent"',
}


def study_to_toml(study: Study, *, as_template: bool = False) -> str:
    """A template leaves out the name and comments out defaults, so both follow later edits."""
    if as_template:
        lines = _comment(f"Made from {study.name}. {study.description}")
    else:
        lines = [_line("name", study.name), _line("description", study.description)]
    lines += [
        "",
        _line("data", DATA_FILE, "CSV, TSV or xlsx, relative to this file; or a list of them"),
        _line("likelihood", study.likelihood, '"paper", or "intervals" to weigh rows by precision'),
        "\n[model]",
        *(_line(key, value, _STRUCTURE[key]) for key, value in asdict(study.structure).items()),
        "\n[parameters]",
        *_comment(
            "Each is a number, a list with one for each group, or a prior in quotes. For one "
            'unknown in each group: DIm = { prior = "uniform(1, 10)", by = "age" }. The priors: '
            + ", ".join(f"{name}({', '.join(f.arguments)})" for name, f in FAMILIES.items())
        ),
    ]
    defaults = default_values(study.structure)
    for name, parameter in study.parameters.items():
        meaning = PARAMETERS[name].meaning if name in PARAMETERS else ""
        is_default = isinstance(parameter, Value) and parameter.value == defaults.get(name)
        lines.append(
            "# " * (as_template and is_default) + _line(name, _setting(name, parameter), meaning)
        )
    return "\n".join(lines) + "\n"


def fingerprint(study: Study) -> str:
    """Changes with anything that changes the posterior, and not with names or comments."""
    structure = study.structure
    content = (
        [float(edge) for edge in structure.age_edges],
        (structure.activity_shares, structure.age_gap, structure.seropositivity, study.likelihood),
        [(name, _setting(name, p)) for name, p in study.parameters.items()],
        clean_table(study.data).to_csv(index=False, lineterminator="\n"),
    )
    return hashlib.sha256(repr(content).encode()).hexdigest()


def _setting(name: str, parameter: Value | Prior) -> Any:
    if isinstance(parameter, Prior):
        return {"prior": str(parameter), "by": parameter.by} if parameter.by else str(parameter)
    if parameter.by and len(PARAMETERS[name].groupings) > 1:
        return {"value": parameter.value, "by": parameter.by}
    return parameter.value


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip().removesuffix(".0")


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {_inline(value)}"
    return f"{line:<32}  # {comment}" if comment else line


def _comment(text: str) -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return [f"# {line}" for line in textwrap.wrap(printable, 96)]
