"""Load a study, which is a built-in one or a TOML file, and list what is built in."""

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.intervals import FALL_TREND
from hpvjax.model.history import VACCINATED
from hpvjax.storage.migrations import stored_format
from hpvjax.study.description import as_text
from hpvjax.study.files import layers, programme_files, schema
from hpvjax.study.files.building import build_study, with_settings
from hpvjax.study.files.checks import check_possible
from hpvjax.study.files.economics_files import EconomicsSource, check_economics
from hpvjax.study.files.formula_checks import doubts_about
from hpvjax.study.files.group_checks import check_groups_left_out, report_unused
from hpvjax.study.files.layers import Layer, find_study, merge, shown
from hpvjax.study.files.learning_files import check_rows_are_new, learning_of
from hpvjax.study.files.names import Given, override
from hpvjax.study.files.programme_checks import check_programme
from hpvjax.study.files.row_checks import with_usable_rows
from hpvjax.study.files.screening_checks import check_own_screening
from hpvjax.study.study import Study
from hpvjax.tables import read_table
from hpvjax.tables.words import FALL
from hpvjax.warning_log import logged_warnings

_MOST_FREE_PARAMETERS = 500
_FOR_BARE_ROWS = Given("lognormal(-2, 0.5)", note="Assumed, as some rows have no interval or count")


def load_study(
    source: str | Path,
    *,
    data: str | Path | pd.DataFrame | Mapping[str, Any] | list | None = None,
    programme: str | Path | Mapping[str, Any] | None = None,
    country: str | None = None,
    demography: str | Path | pd.DataFrame | None = None,
    likelihood: str | None = None,
    model: Mapping[str, Any] | None = None,
    history: Mapping[str, Any] | None = None,
    measures: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    types: Mapping[str, Any] | None = None,
    stratum: Mapping[str, Any] | str | None = None,
    tests: Mapping[str, Any] | None = None,
    pathways: Mapping[str, Any] | None = None,
    economics: EconomicsSource | None = None,
    learn: Mapping[str, Any] | str | None = None,
    name: str | None = None,
) -> Study:
    """Load a study, and check all of it.

    Each keyword overrides the key of the same name, as a file does those of its base.

    Args:
        source: A built-in name, a study file, or a run folder.
        data: A table's path, a DataFrame, a dictionary that says how to read a file, or a list of
            these.
        programme: The vaccination that took place: a built-in name, a file, a dictionary, or
            "none" to say that nobody was vaccinated.
        country: A name or an ISO code, for the UN's figures on its people.
        demography: Or a table of one's own, as a path or a DataFrame.
        likelihood: "paper" or "intervals". If no file of yours chooses, rows of your own that have
            intervals or counts get "intervals".
        model: Keys of `[model]`.
        history: The whole of `[history]`.
        measures: The whole of `[measures]`.
        parameters: Values, priors or formulas, by name. A prior may be a NumPyro distribution.
        types: The whole of `[types]`.
        stratum: The whole of `[stratum]`, whose `shares` may be a DataFrame; or "none".
        tests: Tables of `[tests]`, by name.
        pathways: Tables of `[pathways]`, by name.
        economics: Costs and health, for forecasts: a file, a dictionary, or "none".
        learn: Keys of `[learn]`, to take priors from an earlier fit; or "none".
        name: What reports call it.

    Returns:
        A `Study`.

    Raises:
        InputError: If a file, a key or a row cannot be used. The message says which, and why.

    Examples:
        >>> study = hpvjax.load_study("hpv6-11", parameters={"DIm": "uniform(1, 100)"})
    """
    arguments = dict(locals())  # the keywords are a file's keys, and are checked as those are
    keys = {key: x for key, x in arguments.items() if key not in ("source", "data")}
    path = find_study(source, Path())
    with logged_warnings() as log:
        overrides = layers.layer_of(keys, {}, None, Path())
        if data is not None:
            overrides |= {"data": data, "description": ""}
        study = _load(path, overrides)
    return replace(study, warnings=tuple(log))


def _load(path: Path, overrides: Layer) -> Study:
    files = layers.with_bases(path)
    settings = reduce(merge, [*files, overrides])
    own = merge(files[-1], overrides)  # without the bases
    # What a run stored was accepted when it was fitted, and must go on opening.
    is_of_a_run = stored_format(path) is not None
    is_stored = is_of_a_run and "data" not in overrides

    with located(shown(path)):
        study = build_study(settings)
        # A file that gives [types] knows its groups. One that has them from a base may not.
        if "types" not in overrides:
            set_later = overrides if "types" in own else own
            check_groups_left_out(set_later["parameters"], study.parameters)
        # A parameter that the file uses is no mistake, even if an override leaves it unused.
        unused = [x for x in own["parameters"] if x not in study.parameters]
        if set(unused) - overrides["parameters"].keys():
            # The file may be whole only with the overrides.
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                used = build_study(reduce(merge, files)).parameters
                unused = [x for x in unused if x not in used or x in overrides["parameters"]]
        report_unused(study, unused, settings["parameters"])
        # An override that mixes by gaps leaves the file's own age_gap behind.
        last = overrides if "age_mixing" in overrides["model"] else own
        schema.check_mixing(study.structure, last["model"])

    table = study.data
    if "data" in settings:
        table = read_table(settings["data"], study.measures, study.types, is_stored=is_stored)
    usual_name = path.resolve().parent.name if path.stem == "study" else path.stem
    with located(shown(path)):
        users = [layer for layer in (*files, overrides) if not layer.get("is_built_in")]
        if weighing := _weighing(study, table, users):
            study = build_study(merge(weighing, settings) | {"likelihood": "intervals"})
        study = replace(study, name=own.get("name", usual_name), data=table)
        # No row would tell of it. A hindcast's fit keeps it, for the rows that were held back.
        if FALL not in set(table["unit"]) and not is_stored:
            kept = {name: x for name, x in study.parameters.items() if name != FALL_TREND}
            study = replace(study, parameters=kept)
        _check_parameters(study)
        with located("learn"):
            learning = learning_of(study, [*files, overrides], load_study, is_of_a_run)
        study = replace(study, learning=learning)
        if table["time"].notna().any():
            study = _in_groups(study, settings["model"])
        check_possible(study)
        check_own_screening(study)
        has_other_model = overrides["model"] or "measures" in overrides
        study = _with_usable_economics(
            study, "economics" in (overrides if has_other_model else own)
        )
        if study.programme:
            check_programme(study, study.programme, is_stored=is_of_a_run)
        for doubt in () if is_of_a_run else doubts_about(study):
            warn(doubt)
    study = with_usable_rows(study, is_stored=is_stored)
    check_rows_are_new(study)
    return study


def _check_parameters(study: Study) -> None:
    """Check the free parameters' names and number, and that the likelihood has its own."""
    labels = study.labels
    if len(labels) > _MOST_FREE_PARAMETERS:
        raise InputError(
            f"found {len(labels)} free parameters; the limit is {_MOST_FREE_PARAMETERS}."
        )
    # `x[16]` may be both a knot of the shared `x` and the `x` of a group named 16.
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"{twice[0]} would name both a group's parameter and a part of the shared one. "
            "Expected a group's name that begins with a letter."
        )
    for name, stored in study.stored_names.items():
        if stored != name:
            warn(
                f"'{name}' is also an axis of a fit's draws, so in posterior.nc and in ArviZ the "
                f"parameter is called '{stored}'. Rename it to have one name everywhere."
            )
    kinds = {x.is_rate for x in study.measures if x.name in set(study.data["measure"])}
    for name, is_for_rates in LIKELIHOODS[study.likelihood].parameters.items():
        if is_for_rates in kinds and name not in study.parameters:
            raise InputError(
                f"[parameters] needs {name}, for the likelihood '{study.likelihood}'. Give it, or "
                'set likelihood = "intervals".'
            )


def _with_usable_economics(study: Study, is_own: bool) -> Study:
    """Return the study, without any economics that its base wrote for another model."""
    try:
        if study.economics:
            check_economics(study.economics, study)
    except InputError as error:
        if is_own:
            raise
        warn(f"The base's economics do not suit this study, and are left out. Its {error}")
        return replace(study, economics=None)
    return study


def _in_groups(study: Study, model: Mapping[str, Any]) -> Study:
    """Return a study whose rows have a time since the introduction, which only groups follow."""
    rows = "rows with a time since the infection's introduction"
    if model.get("ageing") == "cohorts":
        raise InputError(
            f'found ageing = "cohorts", and {rows}. Write ageing = "groups" under [model], or give '
            "the rows a calendar year."
        )
    if study.people.stratum:
        raise InputError(
            f"found a [stratum], and {rows}, which cannot have one. Give the rows a calendar year."
        )
    return study.ageing_by("groups")


def _weighing(study: Study, table: pd.DataFrame, users: list[Layer]) -> Layer | None:
    """Return settings that weigh a user's rows by their intervals or counts, if any are needed.

    The paper's likelihood would ignore those. It stays where the user's own layers choose it, by
    its name or by giving one of its parameters.
    """
    noise = LIKELIHOODS["paper"].parameters.keys()
    is_chosen = any("likelihood" in x or noise & x["parameters"].keys() for x in users)
    if study.likelihood != "paper" or is_chosen or not any("data" in x for x in users):
        return None
    measures = {measure.name: measure for measure in (*study.measures, VACCINATED)}
    problem = LIKELIHOODS["intervals"].problem
    is_precise = [not problem(row, measures[row.measure], ()) for row in table.itertuples()]
    if not any(is_precise):
        return None
    parameters = {} if all(is_precise) else {"discrepancy": _FOR_BARE_ROWS}
    return {"model": {}, "parameters": parameters}


def catalogue() -> str:
    """List the built-in studies and programmes, each with a summary."""
    sections = {}
    for kind, folder, names in (
        ("studies", layers.BUILT_IN, layers.built_in_studies()),
        ("programmes", programme_files.BUILT_IN, programme_files.built_in_programmes()),
    ):
        texts = [(folder / f"{name}.toml").read_text("utf-8") for name in names]
        summaries = [text.splitlines()[0].removeprefix("# ") for text in texts]
        sections[f"Built-in {kind}"] = [pd.DataFrame({"name": names, "is": summaries})]
    return as_text(sections)


def without_data(source: str | Path) -> Study:
    """Return a study with no rows, whether or not its own data can be read."""
    path = find_study(source, Path())
    settings = reduce(merge, layers.with_bases(path))
    with located(shown(path)):
        return build_study(settings)


def with_parameters(study: Study, settings: Mapping[str, Any]) -> Study:
    """Return the study with these settings in place of its own."""
    if not settings:
        return study
    given = override(study.parameters, settings)
    changed = replace(study, learning=study.learning and study.learning.but_for(settings))
    changed = with_settings(changed, given)
    check_groups_left_out(settings, changed.parameters)
    report_unused(changed, [name for name in settings if name not in changed.parameters], given)
    known = doubts_about(study)
    for doubt in doubts_about(changed):
        if doubt not in known:
            warn(doubt)
    check_own_screening(changed)
    return changed
