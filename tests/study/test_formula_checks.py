"""Studies that load, but do not say what their author meant."""

import re
import tomllib
import warnings

import numpy as np
import pytest
import tomli_w

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.layers import built_in_studies
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.files.writing import fingerprint

# The groups' midpoints are 17.5, 22.5, ..., 57.5.
STUDY = """
likelihood = "intervals"
[history]
compartments = ["S", "I", "C"]
infectious = { I = 1 }
flows = { "S -> I" = "force", "I -> S" = 1, "I -> C" = 0.02, "C -> S" = 0.1 }
[measures]
precancer = { share = ["C"] }
[parameters]
TR = 0.6
EPSa = 0.3
EPSr = 0.5
"""


@pytest.fixture
def load(tmp_path):
    def load(cure=0.1, parameters=(), weight=1, times=1, **keys):
        file = tomllib.loads(STUDY) | keys
        file["history"]["flows"]["C -> S"] = cure
        file["history"]["infectious"]["I"] = weight
        file["measures"]["precancer"]["times"] = times
        file["parameters"].update(parameters)
        (tmp_path / "s.toml").write_text(tomli_w.dumps(file), "utf-8")
        return hpvjax.load_study(tmp_path / "s.toml")

    return load


def said_by(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(warning.message) for warning in caught if warning.category is HpvjaxWarning]


def formula(text):
    return {"formula": text}


def changing(**settings):
    return {"name": "p", "change": [{"year": 2030, "set": settings}]}


@pytest.mark.parametrize("name", built_in_studies())
def test_no_built_in_study_is_warned_of(name):
    assert not said_by(hpvjax.load_study, name)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cure": "(age > 25) * (age < 65)"}, "'C -> S': (age < 65) is true"),
        ({"cure": "age - 15 <= 0"}, "((age - 15) <= 0) is false"),
        ({"cure": "force * (age > 60)"}, "(age > 60) is false"),
        ({"weight": "1 + (age < 15)"}, "history.infectious: I: (age < 15) is false"),
        ({"times": "age >= 15"}, "measures.precancer: times: (age >= 15) is true"),
        ({"cure": "age == at", "parameters": {"at": "uniform(20, 40)"}}, "(age == at) is false"),
        ({"cure": "age > at", "parameters": {"at": "uniform(60, 70)"}}, "(age > at) is false"),
        (
            {
                "cure": "x",
                "parameters": {"x_m": 0, "x_f": formula("y"), "y": formula("age > at"), "at_f": 70},
            },
            "parameters.y: (age > at) is false",
        ),
        (
            {"cure": "age > at", "parameters": {"at": 30}, "programme": changing(at=10)},
            "'C -> S': (age > at) is true",
        ),
    ],
)
def test_a_condition_on_age_that_never_varies_is_warned_of_once(load, keys, message):
    (said,) = said_by(load, **keys)
    assert message in said and "17.5, 22.5, 27.5, ..., 57.5" in said


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cure": "0.1 + (age == 35) + (age == 45)"}, "(age == 35) and (age == 45) are false"),
        ({"cure": "35 != age"}, "'C -> S': (35 != age) is true"),
        ({"cure": "(age > 34) * 0.3 / 2 * (age < 36)"}, "/ 2) * (age < 36)) is false"),
        ({"cure": "min(age >= 35, age <= 35)"}, "min((age >= 35), (age <= 35)) is false"),
        ({"cure": "(age > 34) - (age > 36)"}, "((age > 34) - (age > 36)) is false"),
        ({"cure": "(age > 34) * (1 - (age > 36))"}, "is false"),
        ({"cure": "(age < 34) + (age > 36)"}, "is true"),
        ({"parameters": {"age_factor_f": formula("age > 16")}}, "age_factor_f: (age > 16) is true"),
        ({"cure": "age == at", "parameters": {"at": 35}}, "(age == at) is false"),
        ({"cure": "x == 20", "parameters": {"x": formula("age - 15")}}, "(x == 20) is false"),
        (
            {"cure": "a * b", "parameters": {"a": formula("age > 34"), "b": formula("age < 36")}},
            "(a * b) is false",
        ),
        (
            {"cure": "x", "parameters": {"x": 1}, "programme": changing(x="x + (age == 35)")},
            "x: (age == 35) is false",
        ),
    ],
)
def test_a_condition_on_modelled_ages_that_every_midpoint_misses_is_refused(load, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(**keys)


@pytest.mark.parametrize(
    ("cure", "parameters"),
    [
        ("age == 37.5", {}),
        ("(age > 35) * (age < 40)", {}),
        ("0 * (age < 30) + 0.2 * (age > 30)", {}),
        ("x * female * (age > 30)", {"x": 0}),
        ("age > at", {"at_m": 100, "at_f": 30}),
        ("age > at", {"at": "uniform(40, 90)"}),
        ("x > 0", {"x": 1}),
        ("a * (age < 30) + b * (age > 30)", {"a": 1, "b": 1}),
        ("x > 1", {"x_m": formula("y"), "y_f": formula("x"), "x_f": 1, "y_m": 2, "TR": 0.5}),
    ],
)
def test_a_condition_that_picks_some_groups_is_not(load, cure, parameters):
    times = "y" if "y_m" in parameters else 1
    assert not said_by(load, cure, parameters, times=times)


def test_a_later_value_or_programme_is_checked_too(load):
    study = load("x * (age > at)", {"x": 1, "at": 30})
    (said,) = said_by(with_parameters, study, {"at": 60})
    assert "(age > at) is false" in said
    values = np.empty((1, 0))
    (said,) = said_by(check_changes, study, load_programme(changing(at=60)), values)
    assert said.startswith("p: ") and "is false" in said
    with pytest.raises(InputError, match=r"p: change 1: x: \(age == 35\) is false"):
        check_changes(study, load_programme(changing(x="x + (age == 35)")), values)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cure": "theta", "parameters": {"theta": 0.1}}, "theta, which is also a mixing"),
        ({"cure": "theta"}, "theta, which is also a mixing"),
        ({"cure": "theta", "parameters": {"theta_f": 0.1}}, "theta, which is also a mixing"),
        ({"times": "Gamma", "parameters": {"Gamma": "beta(2, 2)"}}, "Gamma, which is also a mix"),
        ({"weight": "EPSa"}, "EPSa, which is also a mixing"),
        ({"cure": "age_factor", "parameters": {"age_factorf": 2}}, "age_factor, which is also"),
        ({"cure": "age_factor_f", "parameters": {"age_factor_f": 2}}, "age_factor_f, which is"),
        ({"cure": "x", "parameters": {"x": formula("2 * theta")}}, "parameters.x uses theta"),
        ({"parameters": {"age_factor": formula("exp(-theta * age)")}}, "age_factor uses theta"),
        ({"cure": "TR * force"}, "TR, which is also a factor of the force"),
        ({"cure": "discrepancy", "parameters": {"discrepancy": 0.1}}, "of the likelihood"),
        ({"cure": "sigma", "parameters": {"sigma": 2}, "likelihood": "paper"}, "of the likelihood"),
        ({"cure": "x", "parameters": {"x": 1}, "programme": changing(x="theta")}, "x uses theta"),
        (
            {
                "programme": {
                    "efficacy": "theta",
                    "entry": [{"sex": "female", "coverage": 0.5, "first_year": 2010}],
                }
            },
            "programme uses theta",
        ),
        (
            {"cure": "efficacy", "parameters": {"efficacy": 0.8}}
            | {
                "programme": {
                    "efficacy": "efficacy",
                    "entry": [{"sex": "female", "coverage": 0.5, "first_year": 2010}],
                }
            },
            "also the vaccine's efficacy",
        ),
    ],
)
def test_a_name_with_a_second_meaning_is_refused(load, keys, message):
    with pytest.raises(InputError, match=message):
        load(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"cure": "x", "parameters": {"x": 0.1, "theta": formula("x")}},  # as the refusal advises
        {"cure": "sigma", "parameters": {"sigma": 2}},  # which this likelihood does not read
        {"cure": "Gamma", "parameters": {"Gamma": 0.1}, "model": {"age_mixing": "gaps"}},
        {"parameters": {"EPSr": formula("EPSa"), "age_factor_m": formula("age_factor_f")}},
        {"programme": changing(theta="0.5 * theta", mean_partner_rate="0.8 * mean_partner_rate")},
    ],
)
def test_a_name_with_one_meaning_is_not(load, keys):
    assert not said_by(load, **keys)


def test_a_letter_for_each_sex_leaves_the_mixing_alone(load):
    own = load("theta", {"theta_m": 0.1, "theta_f": 0.1})
    assert own.r0_by_group_on_host(np.empty(0)) == pytest.approx(
        load(0.1).r0_by_group_on_host(np.empty(0))
    )
    with pytest.raises(InputError, match="the change sets theta_m too"):
        load("theta", {"theta_m": 0.1, "theta_f": 0.1}, programme=changing(theta=0.2))


def test_a_number_in_quotes_is_a_number(tmp_path):
    def quoted(value):
        if isinstance(value, dict):
            return {key: quoted(item) for key, item in value.items()}
        if isinstance(value, list):
            return [quoted(item) for item in value]
        return str(value)

    file = tomllib.loads(STUDY)
    file["model"] = {
        "age_edges": [15, 20, 25],
        "activity_shares": [0.7, 0.2, 0.1],
        "age_gap": -1,
        "population": [2, 1.5],
        "population_size": 1e6,
    }
    file["history"]["flows"]["C -> S"] = "a + b + c + exp(d) + 1 / DI"
    file["measures"]["precancer"] |= {"standard": [1.5] * 18, "threshold": 4, "explained": 0.7}
    file["parameters"] |= {
        "a": {"value": 1e-3},
        "b": {"value": [1, 2], "knots": [18, 23.5]},
        "c": {"prior": "uniform(0, 1)", "knots": [18, 23]},
        "d": -2,
        "DI": float("inf"),
        "activity_rates": [1, 5, 20],
        "age_preference_m": [[0.9, 0.1], [0.2, 0.8]],
    }
    studies = []
    for content in (file, quoted(file)):
        (tmp_path / "s.toml").write_text(tomli_w.dumps(content))
        studies.append(hpvjax.load_study(tmp_path / "s.toml"))
    plain, in_quotes = studies
    assert fingerprint(in_quotes) == fingerprint(plain)
    assert (in_quotes.measures, in_quotes.people) == (plain.measures, plain.people)
