"""Read and write study files."""

import tomllib
from pathlib import Path

from hpvjax.errors import InputError, suggest
from hpvjax.model.parameters import PARAMETERS, default_values
from hpvjax.model.structure import Structure
from hpvjax.study.priors import parse_prior
from hpvjax.study.study import Study, Value
from hpvjax.study.tables import read_table

BUILT_IN = Path(__file__).parent / "builtin"


def built_in_studies() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def _settings(name: str) -> dict:
    settings = tomllib.loads((BUILT_IN / f"{name}.toml").read_text())
    if "base" not in settings:
        return settings
    base = _settings(settings["base"])
    return {**base, **settings, "parameters": base["parameters"] | settings.get("parameters", {})}


def load_study(source: str, *, data: Path | None = None) -> Study:
    """A built-in study, optionally with another data table."""
    if source not in built_in_studies():
        raise InputError(f"Unknown study '{source}'. {suggest(source, built_in_studies())}")
    settings, structure = _settings(source), Structure()
    given = {name: parse_prior(text) for name, text in settings["parameters"].items()}
    defaults = {
        name: Value(value, PARAMETERS[name].groupings[0] if isinstance(value, list) else None)
        for name, value in default_values(structure).items()
    }
    return Study(
        source,
        settings["description"],
        structure,
        {name: given.get(name) or defaults[name] for name in PARAMETERS},
        settings["likelihood"],
        read_table(Path(data or BUILT_IN / settings["data"])),
    )
