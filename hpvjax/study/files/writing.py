"""Write a study as a commented TOML file that needs no base, and compute its fingerprint."""

import hashlib
import re
import textwrap
from collections.abc import Iterator, Mapping

import pandas as pd

from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import default_values, define, stem
from hpvjax.sections import Raw, inline_toml, toml_pair
from hpvjax.study.description import meaning
from hpvjax.study.families import FAMILIES
from hpvjax.study.files import declarations
from hpvjax.study.files.declarations import PRESENTATION, built_in, measures_as_settings
from hpvjax.study.files.economics_files import economics_as_settings
from hpvjax.study.files.learning_files import LEARNT_FILE, local_as_settings
from hpvjax.study.files.programme_files import programme_as_settings
from hpvjax.study.files.screening_files import SECTIONS, chances_in, screening_as_settings
from hpvjax.study.files.toml_files import LEARNT
from hpvjax.study.groups import of_group, own_settings
from hpvjax.study.people import USUAL_SIZE
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme, ScreeningKeys
from hpvjax.study.settings import Parameter, Value
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCTS
from hpvjax.tables import clean_table
from hpvjax.tables.words import STANDARDISED_AGES, standard_of

STUDY_FILE = "study.toml"
DATA_FILE = "data.csv"
PROGRAMME_FILE = "programme.toml"
DEMOGRAPHY_FILE = "demography.csv"
STRATUM_FILE = "stratum.csv"
_STRUCTURE = {
    "ageing": '"cohorts", by birthdays; or "groups", at a constant rate as in the paper',
    "age_edges": "Each group runs from one edge up to the next",
    "activity_shares": "From the least active group; they add up to 1",
    "age_gap": "In groups; negative pairs older women with younger men",
    "seropositivity": '"while-immune" or "persistent"',
    "population": "The relative size of each age group",
    "age_mixing": '"groups", or "gaps" for partners\' age gaps in years',
    "population_size": "The people of these ages, for forecasts in real counts",
    "population_year": "Whose age structure the mixing and the data rows use",
}
_PROGRAMME = {
    "efficacy": "A share or a parameter's name; with [types], also a table of them",
    "vaccine": ", ".join(PRODUCTS),
    "doses": "For each person; they change no protection",
    "price": "Of one dose",
    "lasts": "Years before any protection wanes",
    "month": "When in each year rounds happen and coverage changes",
    "entry": "A share of each cohort; without an age, before the model's first",
    "age": "As they reach it",
    "round": "Every year; without a last_year, for ever",
    "campaign": "Once",
    "screen": "Visits at these ages, every year",
    "among": "A level of the stratum",
    "ever": "The share who ever come; the rest are never screened",
    "change": "From the start of that year on",
    "cost": "Of anything but doses, for each person in each year",
    "set": "New values, or formulas in the fitted ones",
    "coverage": "The share that is reached, or a parameter's name",
    "uptake": "Of the still unvaccinated, each year; or a parameter's name",
}
_SUBSECTIONS = {"history": ("flows", "labels"), "economics": ("outcomes",)}
_FORMS = (
    "Each is a number, a list with one for each group, a prior in quotes, or "
    '{ formula = "2 * x" }. For one unknown in each group: '
    '{ prior = "uniform(1, 10)", by = "age" }; '
    'or at a few ages: { prior = "uniform(1, 10)", knots = [20, 35, 55] }. The priors: '
    + ", ".join(f"{name}({', '.join(family.arguments)})" for name, family in FAMILIES.items())
)
_SCREENING = (
    "What a programme's [[screen]] can name. A test is positive with a chance in each compartment. "
    "A pathway does each test if all before it were positive, and treats the share follow_up of "
    "those positive in all. Each chance is a number, a formula or a prior."
)
_LEARN = (
    "Priors that were learnt from earlier fits replace those that are marked as learnt below. To "
    'keep one as it is written, put it in local, as in local = { debut = "own" }. A number there '
    "lets this place differ from the others by that sd."
)
_TYPES = (
    "Groups of HPV types. Each member spreads by itself, with its group's parameters. Any key but "
    "members and label is the group's own parameter, in place of the shared one above. Mixing, "
    "coverage, explained and the likelihood's parameters cannot differ by group."
)


def study_to_toml(study: Study, *, as_template: bool = False) -> str:
    """Return the text of a study file.

    A template leaves out the name and comments out the defaults, so that both follow later edits.
    It refers to its programme as a separate file.
    """
    if as_template:
        lines = comment(f"Made from {study.name}. {study.description}")
    else:
        lines = [line("name", study.name), line("description", study.description)]
    data = line("data", DATA_FILE, "CSV, TSV or xlsx, relative to this file; or a list of them")
    lines += ["", data if len(study.data) else f"# {data}"]
    if as_template and study.programme:
        lines.append(line("programme", PROGRAMME_FILE, "The vaccination that took place"))
    if study.nobody_vaccinated:
        lines.append(line("programme", "none", "Nobody in the data had been vaccinated"))
    demography = study.people.demography
    if demography and demography.country:
        lines.append(line("country", demography.country, "For the UN's figures on its people"))
    elif demography:
        lines.append(line("demography", DEMOGRAPHY_FILE, "People and death rates, by year"))
    lines += [
        line("likelihood", study.likelihood, '"paper", or "intervals" to weigh rows by precision'),
        "\n[model]",
        *(line(key, value, _STRUCTURE[key]) for key, value in _structure(study).items()),
    ]
    declared = _declared(study)
    lines += _sections(declared)
    if as_template and not declared and study.history == built_in()[0]:
        lines += ["", "# To change the natural history or the measures, uncomment and edit these."]
        lines += [f"# {text}".rstrip() for text in _sections(_history_and_measures(study))]
    if stratum := study.people.stratum:
        lines += ["\n[stratum]", line("name", stratum.name, "It is 0 or 1 in formulas")]
        lines += [line("shares", STRATUM_FILE, "In per cent, by year, sex and age")]
        lines += _label(stratum.label)
        if stratum.stand_in:
            lines.append(line("stand_in", True, "Delete this once the shares are measured ones"))
    if study.screening:
        lines += ["", *comment(_SCREENING), *_screening(study.screening, "")]
    if learning := study.learning:
        keys: dict[str, Raw] = {"local": local_as_settings(learning.local)}
        if learning.handed.sources:  # a run keeps a copy, as a later release may know more
            keys = {"from": (as_template and learning.built_in) or LEARNT_FILE} | keys
        lines += ["", *comment(_LEARN), *section("learn", keys)[1:]]
    lines += ["\n[parameters]", *comment(_FORMS), *_parameters(study, "", as_template)]
    if study.types:
        lines += ["", *comment(_TYPES)]
    for group in study.types:
        lines += [f"\n[types.{group.name}]", line("members", group.members, "HPV types, by number")]
        lines += [*_label(group.label), *_parameters(study, group.name)]
    if study.programme and not as_template:
        lines += _programme(study.programme, "programme.")
    if study.economics:
        lines += section("economics", economics_as_settings(study.economics))
    return "\n".join(lines) + "\n"


def _label(label: str) -> list[str]:
    return [line("label", label, "Its name in figures and sentences")] if label else []


def _parameters(study: Study, group: str, comments_out_defaults: bool = False) -> Iterator[str]:
    """Yield a line for each of a group's own parameters; for "", the shared ones."""
    defaults = default_values(study.structure) if comments_out_defaults else {}
    learnt = study.learnt_priors
    for key, parameter in own_settings(group, study.parameters).items():
        name = of_group(key, group)
        note = _printable(meaning(name, study.notes))
        text = line(key, _setting(name, parameter), f"{LEARNT} {note}" if name in learnt else note)
        is_default = parameter == Value(defaults.get(name), getattr(parameter, "by", None))
        # Beside X, the default of Xm no longer applies, so Xm must be written out.
        overrides_shared = stem(name) != name and stem(name) in study.parameters
        yield f"# {text}" if is_default and not overrides_shared else text


def _screening(screening: ScreeningKeys, prefix: str) -> list[str]:
    by_kind = screening_as_settings(screening).items()
    return _sections({f"{prefix}{kind}.{name}": x[name] for kind, x in by_kind for name in x})


def programme_to_toml(programme: Programme) -> str:
    notes = [text for note in programme.notes.splitlines() for text in comment(note)]
    return "\n".join([*notes, *_programme(programme, "")]) + "\n"


def _programme(programme: Programme, prefix: str) -> list[str]:
    """Return a programme's lines. The prefix is "programme." inside a study file, or else ""."""
    settings = _without(programme_as_settings(programme), *SECTIONS)
    lines = ["", f"[{prefix[:-1]}]"] if prefix else [""]
    lines += [
        line(k, x, _PROGRAMME.get(k, "")) for k, x in settings.items() if not isinstance(x, list)
    ]
    lines += _screening(programme.screening, prefix)
    for kind, tables in settings.items():
        for table in tables if isinstance(tables, list) else ():
            lines += ["", f"{f'[[{prefix}{kind}]]':<32}  # {_PROGRAMME[kind]}"]
            lines += [line(key, x, _PROGRAMME.get(key, "")) for key, x in table.items()]
    return lines


def deciding_rows(study: Study) -> pd.DataFrame:
    """Return the rows as they decide the posterior. Without a course, a year is a label."""
    return clean_table(study.data if study.first_year else study.data.assign(year=None))


def fingerprint(study: Study) -> str:
    """Return a hash of all that decides the posterior, which leaves out names and comments.

    It may change with the format of runs, as a migrated run's is taken from its stored study.
    `scripts/make_references.py --restate` then brings those of the references up to date.
    """
    # All that a fit uses of a demography is its pyramid, in digits that rounding does not reach.
    pyramid = study.population.by_year_of_age.ravel() if study.people.demography else []
    programme = programme_as_settings(study.programme) if study.programme else {}
    standardised = study.data[study.data["age"].isin(STANDARDISED_AGES)].itertuples()
    declared = _declared(study)
    content: dict[str, Raw] = {
        "model": _without(_structure(study), "population_size", "population_year"),
        "pyramid": [f"{people:.7g}" for people in pyramid],
        "likelihood": study.likelihood,
        "parameters": {name: _setting(name, p) for name, p in study.parameters.items()},
        "types": {group.name: group.members for group in study.types},
        "programme": _without_costs(programme | {"name": ""}),
        "rows": deciding_rows(study).to_csv(index=False, lineterminator="\n"),
        "standards": [standard_of(x.age, study.measure_named(x.measure)) for x in standardised],
        **declared,
        "history": _without(declared.get("history", {}), "labels"),
        "measures": {
            k: _without(x, *PRESENTATION) for k, x in declared.get("measures", {}).items()
        },
    }
    if study.people.stratum:
        table = study.people.stratum.table.to_csv(index=False, lineterminator="\n")
        content["stratum"] = [study.structure.stratum, table]
    if study.learnt:
        moments = [*study.learnt.mean, *study.learnt.covariance.ravel()]
        content["learnt"] = [study.learnt.columns, [f"{x:.7g}" for x in moments]]
    for screen in study.programme.screens if study.programme else ():
        content[screen.label] = {
            x.where: str(x.formula) for x in chances_in([(screen.pathway, {})])
        }
    text = re.sub("log_(mean|sd)=", "", inline_toml(content))  # either is one prior
    return hashlib.sha256(text.encode()).hexdigest()


def _without(table: Mapping[str, Raw], *keys: str) -> dict[str, Raw]:
    return {name: x for name, x in table.items() if name not in keys}


def _without_costs(table: Mapping[str, Raw]) -> dict[str, Raw]:
    """Return a programme's settings without the doses and prices, which change no protection."""
    kept = _without(table, "doses", "price", "cost")
    for kind in kept.keys() & {"entry", "round", "campaign"}:
        kept[kind] = [_without_costs(delivery) for delivery in kept[kind]]
    return kept


def _structure(study: Study) -> dict[str, Raw]:
    """Return the keys of [model] that apply to this study."""
    structure = study.structure
    unused = {
        "age_gap": structure.age_mixing == "gaps",
        "seropositivity": not study.history.is_built_in,
        "population": study.people.population is None,
        "age_mixing": structure.age_mixing == "groups",
        "population_size": study.people.population_size == USUAL_SIZE,
        "population_year": study.people.demography is None,
    }
    settings = vars(structure) | vars(study.people)
    return {key: settings[key] for key in _STRUCTURE if not unused.get(key)}


def _history_and_measures(study: Study) -> dict[str, Raw]:
    history = declarations.history_as_settings(study.history)
    return {"history": history, "measures": measures_as_settings(study.measures)}


def _declared(study: Study) -> dict[str, Raw]:
    """Return the study's [history] and [measures], unless they are the built-in ones."""
    declared = _history_and_measures(study)
    if not study.history.is_built_in:
        return declared
    usual = measures_as_settings(built_in(study.structure.seropositivity)[1])
    is_usual = list(declared["measures"].items()) == list(usual.items())
    return {} if is_usual else _without(declared, "history")


def section(name: str, settings: Mapping[str, Raw]) -> list[str]:
    """Return a section's lines. Its long tables follow as subsections."""
    long = [key for key in _SUBSECTIONS.get(name, ()) if key in settings]
    lines = [line(key, value) for key, value in settings.items() if key not in long]
    return ["", f"[{name}]", *lines, *_sections({f"{name}.{key}": settings[key] for key in long})]


def _sections(by_name: Mapping[str, Raw]) -> list[str]:
    return [text for name, settings in by_name.items() for text in section(name, settings)]


def _setting(name: str, parameter: Parameter) -> Raw:
    """Return a parameter as a study file gives it, in the shortest form that is unambiguous."""
    if isinstance(parameter, Formula):
        return {"formula": str(parameter)}
    setting: Raw = str(parameter) if isinstance(parameter, Prior) else parameter.value
    form = "prior" if isinstance(parameter, Prior) else "value"
    if parameter.knots:
        return {form: setting, "knots": parameter.knots}
    is_plain = not parameter.by or (form == "value" and len(define(name).groupings) == 1)
    return setting if is_plain else {form: setting, "by": parameter.by}


def line(key: str, value: Raw, note: str = "") -> str:
    """Return `key = value` on one line, with the note as a comment beside it."""
    text = toml_pair(key, value)
    return f"{text:<32}  # {note}" if note else text


def comment(text: str) -> list[str]:
    return [f"# {part}" for part in textwrap.wrap(_printable(text), 96)]


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
