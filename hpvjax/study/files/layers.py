"""Find a study's file and those of its bases, and merge them.

A layer is what one file says, or the keywords of `load_study`. Each overrides the one before it.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hpvjax.errors import InputError, for_shell, located, suggest
from hpvjax.sections import NONE, says, validate
from hpvjax.storage.migrations import migrate_study, stored_format
from hpvjax.study.demography import Demography
from hpvjax.study.files import schema, type_groups
from hpvjax.study.files.countries import demography_of, find_country
from hpvjax.study.files.economics_files import load_economics
from hpvjax.study.files.learning_files import read_learn
from hpvjax.study.files.names import Given, override
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.files.screening_files import read_screening
from hpvjax.study.files.toml_files import read_commented
from hpvjax.study.groups import own_settings
from hpvjax.study.programmes import Programme
from hpvjax.study.stratum import Stratum
from hpvjax.tables.by_year_and_age import read_demography, read_stratum
from hpvjax.tables.mappings import mapping_for
from hpvjax.tables.text_files import path_from

BUILT_IN = Path(__file__).parents[1] / "builtin"
_DEEPEST_BASE = 20
_OWN_POPULATION = ("population", "population_size")
Layer = dict[str, Any]  # one file's keys, or the overrides


def built_in_studies() -> list[str]:
    own = sorted(path.stem for path in BUILT_IN.glob("*.toml"))
    return own + sorted(f"evidence/{path.stem}" for path in BUILT_IN.glob("evidence/*.toml"))


def find_study(source: str | Path, relative_to: Path) -> Path:
    """Return the file that a built-in name, a path or a run folder stands for."""
    path = path_from(source, relative_to)
    name = source if path.exists() else str(source).lower()
    if name in built_in_studies():
        return BUILT_IN / f"{name}.toml"
    if path.is_dir():
        path /= "study.toml"
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"'{source}' is a table, and a study was expected. To fit a built-in study to it: "
            f"hpvjax calibrate hpv6-11 --data {for_shell(str(source))}"
        )
    if not path.exists():
        hint = "" if path.suffix == ".toml" else f" {suggest(source, built_in_studies())}"
        raise InputError(f"Found no file {path}, and no built-in study '{source}'.{hint}")
    return path


def shown(path: Path) -> object:
    """Return what messages call a file: a built-in one goes by its name alone."""
    return path.relative_to(BUILT_IN) if path.is_relative_to(BUILT_IN) else path


def with_bases(path: Path) -> list[Layer]:
    """Return the layers of a file and of its bases, with the file's own last."""
    layers: list[Layer] = []
    for _ in range(_DEEPEST_BASE):
        with located(path):
            origin = f"its base {shown(path)}" if layers else None
            content, notes = read_commented(path)
            layer = layer_of(migrate_study(content, path), notes, origin, path.parent)
        layer["is_built_in"] = path.is_relative_to(BUILT_IN)
        if "data" in layer:
            with located(f"{path}: data"):
                mappings = list(map(mapping_for, layer["data"]))
            layer["data"] = [
                r.model_copy(update={"file": path_from(r.file, path.parent)}) for r in mappings
            ]
            layer.setdefault("description", "")  # the base's description is of other data
        layers.insert(0, layer)
        if "base" not in layer:
            return layers
        with located(f"{path}: base"):
            path = find_study(layer["base"], path.parent)
    raise InputError(f"{path}: its bases go round in a circle.")


def layer_of(
    content: Mapping[str, Any], notes: Mapping[str, str], origin: object, folder: Path
) -> Layer:
    """Validate one file's content, and return the keys that it gives."""
    file = validate(schema.StudyFile, content)
    layer = {key: x for key, x in file if x is not None}
    for key in ("history", "measures"):
        if key in layer:
            layer[key] = Given(layer[key], origin)
    if file.country is not None or file.demography is not None:
        layer["demography"] = _demography(file, folder)
    if "programme" in layer:
        layer["nobody_vaccinated"] = says(file.programme, NONE)
    for key, read in _READERS.items():
        if key in layer:
            with located(key):
                layer[key] = read(layer[key], folder)
    layer["screening"] = read_screening(file)
    settings = file.parameters
    if file.types is not None:
        layer["types"], of_groups = type_groups.build_groups(file.types)
        for name in of_groups:
            if name in settings:
                raise InputError(f"{name} is given under both [types] and [parameters]. Give one.")
        settings = of_groups | settings
    given = {name: Given(x, origin, notes.get(name, "")) for name, x in settings.items()}
    parameters = override({}, given)
    return layer | {"model": file.model.model_dump(exclude_none=True), "parameters": parameters}


def _demography(file: schema.StudyFile, folder: Path) -> Demography:
    key = "demography" if file.country is None else "country"
    if file.country is not None and file.demography is not None:
        raise InputError("found both country and demography; expected one or the other.")
    for other in _OWN_POPULATION:
        if getattr(file.model, other) is not None:
            raise InputError(f"found both {key} and {other}, which it replaces. Give one of them.")
    with located(key):
        if file.country is not None:
            return demography_of(find_country(file.country))
        is_stored = stored_format(folder / "study.toml") is not None
        return Demography.of(read_demography(_table(file.demography, folder), is_stored=is_stored))


def _programme(setting: Any, folder: Path) -> Programme | None:
    if not isinstance(setting, str | Path | Mapping):
        raise InputError(f"found {setting!r:.80}; expected a file, a built-in name or none.")
    return None if says(setting, NONE) else load_programme(setting, folder)


def _stratum(setting: Any, folder: Path) -> Stratum | None:
    if says(setting, NONE):
        return None
    if not isinstance(setting, Mapping):
        raise InputError(
            f'found {setting!r:.80}; expected a table with name and shares, or "none".'
        )
    section = validate(schema.StratumSection, setting)
    with located("shares"):
        table = read_stratum(_table(section.shares, folder))
    return Stratum(section.name, table, section.label.strip(), section.stand_in)


def _table(source: Any, folder: Path) -> Path | pd.DataFrame:
    if not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(f"found {source!r:.80}; expected a table's file.")
    return source if isinstance(source, pd.DataFrame) else path_from(source, folder)


_READERS: dict[str, Callable[[Any, Path], Any]] = {
    "programme": _programme,
    "economics": load_economics,
    "stratum": _stratum,
    "learn": read_learn,
}


def merge(base: Layer, changes: Layer) -> Layer:
    """Override a layer. [model], [parameters], [tests] and [pathways] merge by key.

    The rest is replaced whole.
    """
    parameters = base["parameters"]
    if "types" in changes:  # the groups' own parameters go with them
        parameters = own_settings("", parameters)
    parameters = override(parameters, changes["parameters"])
    # A demography and a population of one's own each replace the other.
    replaced: tuple[str, ...] = ()
    if "demography" in changes:
        replaced = _OWN_POPULATION
    elif base.get("demography") and changes["model"].keys() & _OWN_POPULATION:
        if "population" not in changes["model"]:
            raise InputError(
                "found population_size, and the study has a demography, which gives its people. "
                "Leave it out, or give population too."
            )
        base = base | {"demography": None}
        replaced = ("population_year",)
    model = {key: x for key, x in base["model"].items() if key not in replaced} | changes["model"]
    merged = base | changes | {"model": model, "parameters": parameters}
    screening = base.get("screening", {})
    if changes.keys() & {"history", "types"}:  # what was declared for others stays only if it suits
        merged["earlier_screening"] = merged.get("earlier_screening", {}) | screening
        screening = {}
    return merged | {"screening": screening | changes["screening"]}
