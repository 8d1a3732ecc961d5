"""Read and write what a chain of fits has learnt, and check that `[learn]` suits its study."""

import io
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pydantic

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.sections import NONE, Raw, Section, says, unquoted, validate
from hpvjax.storage.migrations import RECORD, migrate_record, stored_format
from hpvjax.study.files.countries import find_country
from hpvjax.study.learning import Learning, Lessons, Local, Source, is_named, local_sd
from hpvjax.study.priors import parse_prior
from hpvjax.study.study import Study
from hpvjax.tables.text_files import path_from

LEARNT_FILE = "learnt.json"  # what a run was handed
HANDED_ON_FILE = "handed-on.json"
WORLD = "world"
WORLD_FILE = Path(__file__).parents[1] / "builtin" / "world.json"
_OWN = "own"
_WIDEST = 10  # a local sd; as a log, a factor of 22,000
# Nearly all of the evidence behind `world` is from these. Elsewhere, behaviour may differ more.
_WELL_OBSERVED = {"Europe", "Northern America", "Australia and New Zealand"}
_WIDER_ELSEWHERE = 2


class AlreadyLearntError(InputError):
    """Rows would count twice: once in the prior, and once in the likelihood."""


def _read_sd(setting: Raw) -> float:
    if says(setting, _OWN):
        return math.inf
    sd = unquoted(setting)
    if isinstance(sd, bool) or not isinstance(sd, int | float) or not 0 <= sd <= _WIDEST:
        raise InputError(
            f'found {setting!r:.80}; expected "own", or a standard deviation from 0 to {_WIDEST} '
            "on the scale of the log or the logit."
        )
    return float(sd)


_Local = dict[str, Annotated[float, pydantic.PlainValidator(_read_sd)]]


class _LearnSection(Section):
    origin: Raw = pydantic.Field(None, alias="from")
    local: _Local = pydantic.Field({})


class _LessonsRecord(Section):
    name: str
    priors: dict[str, str]
    local: _Local
    sources: tuple[Source, ...] = pydantic.Field(min_length=1)
    mean: list[float]
    covariance: list[list[float]]


def read_learn(setting: Raw, folder: Path) -> tuple[Path | str | None, Local | None]:
    """Return one file's `from` and `local`.

    `from` is a path, `WORLD` or `NONE`, or None to leave the base's. `local` is None where nothing
    is to be learnt at all.
    """
    if says(setting, NONE):
        return NONE, None
    if not isinstance(setting, Mapping):
        raise InputError(
            f'found {setting!r:.80}; expected a table such as {{ from = "runs/old" }}, or "none".'
        )
    section = validate(_LearnSection, setting)
    origin = section.origin
    if not isinstance(origin, str | Path | None) or origin == "":
        raise InputError(f'from: found {origin!r:.80}; expected a run folder, "world" or "none".')
    word = next((word for word in (WORLD, NONE) if says(origin, word)), None)
    return word or (path_from(origin, folder) if origin else None), section.local


def local_as_settings(local: Local) -> dict[str, Raw]:
    return {key: _OWN if math.isinf(sd) else sd for key, sd in local.items()}


def lessons_as_text(lessons: Lessons) -> str:
    record = {
        "name": lessons.name,
        "priors": {label: str(prior) for label, prior in lessons.priors.items()},
        "local": local_as_settings(lessons.local),
        "sources": [source._asdict() for source in lessons.sources],
        "mean": lessons.mean.tolist(),
        "covariance": lessons.covariance.tolist(),
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_lessons(file: Path) -> Lessons:
    with located(file):
        try:
            record = validate(_LessonsRecord, dict(json.loads(file.read_bytes())))
            size = len(record.priors)
            mean = np.reshape(record.mean, size)
            covariance = np.reshape(record.covariance, (size, size))
            np.linalg.cholesky(covariance)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"cannot be read ({error}); expected a run folder, or its {HANDED_ON_FILE}."
            ) from None
        priors = {label: parse_prior(text) for label, text in record.priors.items()}
        return Lessons(record.name, priors, mean, covariance, record.local, record.sources)


def learning_of(
    study: Study,
    layers: Sequence[Mapping[str, Raw]],
    load: Callable[[Path], Study],
    is_stored: bool,
) -> Learning | None:
    """Return what the layers' `[learn]` comes to. `load` opens the study of an earlier run."""
    origin: Path | str = NONE
    local: Local | None = None
    stated_later: list[str] = []
    for layer in layers:
        stated_later += layer["parameters"]
        if "learn" in layer:
            new_origin, new_local = layer["learn"]
            local = None if new_local is None else {**(local or {}), **new_local}
            if new_origin:
                origin, stated_later = new_origin, []
    if local is None:
        return None
    handed = Lessons()
    if isinstance(origin, Path):
        handed = _lessons_at(origin, load)
    elif origin == WORLD:
        handed = _for_its_place(read_lessons(WORLD_FILE), study)
    # Whoever states a prior over that of a base means it to be used.
    learning = Learning(handed, local, WORLD * (origin == WORLD))
    learning = learning.but_for(name for name in stated_later if name in study.priors)
    if not is_stored:
        _check_local(study, handed, local)
    _check_priors(study, learning, is_stored)
    return learning


def _for_its_place(world: Lessons, study: Study) -> Lessons:
    demography = study.people.demography
    country = demography and demography.country and find_country(demography.country)
    if not demography or (country and {country.continent, country.region} & _WELL_OBSERVED):
        return world
    return replace(world, local={key: _WIDER_ELSEWHERE * sd for key, sd in world.local.items()})


def _lessons_at(path: Path, load: Callable[[Path], Study]) -> Lessons:
    if path.is_file():
        return read_lessons(path)
    if stored_format(path / "study.toml") is None:
        raise InputError(f'from: found no fit in {path}; expected a run folder, or "world".')
    record = migrate_record(json.loads((path / RECORD).read_bytes()), path)
    if not (record.get("complete") and record.get("converged")):
        raise InputError(
            f"from: the fit in {path} is unfinished or did not converge, so it has nothing to hand "
            "on. Take it further with calibrate --resume."
        )
    if (path / HANDED_ON_FILE).exists():
        return read_lessons(path / HANDED_ON_FILE)
    import xarray as xr  # slow to import, and only a run of an earlier release needs it

    with warnings.catch_warnings(action="ignore"):  # they were given when the run was made
        earlier = load(path)
    try:
        content = io.BytesIO((path / "posterior.nc").read_bytes())
        draws = earlier.flatten(xr.load_dataset(content, group="posterior", engine="h5netcdf"))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"from: the draws in {path} are missing or damaged ({error}).") from None
    return earlier.lessons(draws)


def _check_local(study: Study, handed: Lessons, given: Local) -> None:
    known = [*study.parameters, *study.stated_priors, *handed.priors, *handed.local]
    for key, sd in given.items():
        if not any(is_named(label, key) for label in known):
            raise InputError(f"local: found no parameter '{key}'. {suggest(key, known)}")
        least = max(local_sd(handed.local, key), local_sd(given, key))
        if sd < least:
            have = '"own"' if math.isinf(least) else f"{least:g}"
            raise InputError(
                f"local: {key} is {sd:g}, and is already {have}, by another key or in the fits "
                'that it learns from. It may only be widened, or made "own".'
            )


def _check_priors(study: Study, learning: Learning, is_stored: bool) -> None:
    stated = study.stated_priors
    learnt = learning.prior_for(stated, study.always_own)
    inherited = learnt.inherited if learnt else []
    handed = learning.handed
    for label in inherited:
        own, theirs = stated[label].support, handed.priors[label].support
        if own != theirs:
            raise InputError(
                f"{label} runs from {own[0]:g} to {own[1]:g} here, and from {theirs[0]:g} to "
                f"{theirs[1]:g} in {handed.name}; expected one range. Give it the prior "
                f'"{handed.priors[label]}", or put "{label}" = "own" in local.'
            )
    if is_stored or not handed.sources:
        return
    if not inherited:
        warn(f"Nothing is learnt from {handed.name}: the two have no free parameter in common.")
    if changed := [x for x in inherited if str(stated[x]) != str(handed.priors[x])]:
        warn(
            f"What was learnt from {handed.name} replaces the priors that are written for "
            f'{", ".join(changed)}. To keep one, put such as "{changed[0]}" = "own" in local, '
            "under [learn]."
        )


def check_rows_are_new(study: Study) -> None:
    handed = study.learning.handed if study.learning else Lessons()
    fitted_in = {row: source.name for source in handed.sources for row in source.rows}
    if not fitted_in or study.data.empty:
        return
    rows = zip(study.data["origin"], study.row_fingerprints, strict=True)
    if again := [(where, fitted_in[row]) for where, row in rows if row in fitted_in]:
        where, source = again[0]
        others = f", and so were {len(again) - 1} more" * (len(again) > 1)
        raise AlreadyLearntError(
            f"{where}: this row was fitted in {source}{others}. The study learns from that, by "
            f'[learn], so it would count twice. Leave such rows out, or write learn = "none" in '
            "place of [learn]."
        )
