"""Load a study: a built-in one, or a TOML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, suggest, warn
from hpvjax.model.parameters import NOISE_PARAMETERS
from hpvjax.study import schema
from hpvjax.study.checks import usable_rows
from hpvjax.study.study import Study
from hpvjax.study.tables import read_table
from hpvjax.study.toml_files import located, read_toml, validate

BUILT_IN = Path(__file__).parent / "builtin"
_DEEPEST_BASE = 20


def built_in_studies() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_study(
    source: str | Path,
    *,
    data: str | Path | pd.DataFrame | list | None = None,
    likelihood: str | None = None,
    model: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Study:
    """A built-in study by name, or a study file by path.

    The other arguments override the keys of the same names. `data` may be a DataFrame, and a
    prior may be a NumPyro distribution.
    """
    path = _find(source, Path())
    model = {key: np.asarray(value).tolist() for key, value in (model or {}).items()}
    changes = {
        "name": name,
        "likelihood": likelihood,
        "model": model,
        "parameters": parameters or {},
    }
    own = _merge(_read(path), validate(schema.StudyFile, changes).model_dump(exclude_none=True))
    if data is not None:
        own |= {"data": data, "description": ""}
    settings = _with_bases(own, path)

    with located(path.name if path.parent == BUILT_IN else path):
        if "data" not in settings:
            raise InputError('has no data. Add data = "survey.csv", or a base such as "hpv6-11".')
        chosen = settings.get("likelihood", "paper")
        structure = schema.build_structure(settings["model"])
        built = schema.build_parameters(settings["parameters"], structure, chosen)
    schema.warn_of_widths(structure)
    if unused := [n for n in NOISE_PARAMETERS if n in own["parameters"] and n not in built]:
        warn(f"The likelihood '{chosen}' has no use for {' or '.join(unused)}.")

    usual_name = path.resolve().parent.name if path.stem == "study" else path.stem
    table = usable_rows(read_table(settings["data"]), structure, chosen)
    description = settings.get("description", "")
    study = Study(own.get("name", usual_name), description, structure, built, chosen, table)
    if len(study.columns) > schema.MOST_FREE_PARAMETERS:
        raise InputError(
            f"{path}: found {len(study.columns)} free parameters; the limit is "
            f"{schema.MOST_FREE_PARAMETERS}."
        )
    return study


def _find(source: str | Path, relative_to: Path) -> Path:
    if isinstance(source, str) and source in built_in_studies():
        return BUILT_IN / f"{source}.toml"
    path = relative_to / Path(source).expanduser()
    if path.is_dir():
        path /= "study.toml"
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"'{source}' is a table, and a study was expected. To fit a built-in study to it: "
            f"hpvjax calibrate hpv6-11 --data {source}"
        )
    if not path.exists():
        hint = "" if path.suffix == ".toml" else f" {suggest(source, built_in_studies())}"
        raise InputError(f"Found no file {path}, and no built-in study '{source}'.{hint}")
    return path


def _read(path: Path) -> dict[str, Any]:
    with located(path):
        settings = validate(schema.StudyFile, read_toml(path)).model_dump(exclude_none=True)
    if "data" in settings:
        settings["data"] = [path.parent / name.replace("\\", "/") for name in settings["data"]]
        settings.setdefault("description", "")  # the base's credits other data
    return settings


def _with_bases(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    for _ in range(_DEEPEST_BASE):
        if "base" not in settings:
            return settings
        with located(f"{path}: base"):
            path = _find(settings["base"], path.parent)
        settings = _merge(_read(path), {k: v for k, v in settings.items() if k != "base"})
    raise InputError(f"{path}: its bases go round in a circle.")


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    return base | changes | {key: base[key] | changes[key] for key in ("model", "parameters")}
