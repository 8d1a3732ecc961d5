"""What a study with [types] refuses or warns of, and how it is described."""

import re

import numpy as np
import pytest
import tomli_w

import hpvjax
from hpvjax.errors import HpvjaxWarning, InputError
from hpvjax.forecast.simulation import _fixed
from hpvjax.study.files.checks import check_changes, check_persistence
from hpvjax.study.files.group_checks import check_shared
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.settings import Value
from hpvjax.validation.recovery import _truth_vector
from tests.support import run

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")

STUDY = {
    "likelihood": "intervals",
    "history": {
        "compartments": ["S", "I"],
        "infectious": ["I"],
        "flows": {"S -> I": "force", "I -> S": "1 / duration"},
    },
    "measures": {"prevalence": {"share": ["I"], "explained": "caused"}},
}
SHARED = {
    "TR": 0.8,
    "duration": "uniform(1, 3)",
    "caused": 0.9,
    "EPSa": 0.5,
    "EPSr": 0.5,
    "debut": 17,
    "age_factor": {"formula": "logistic(age - debut)"},
    "discrepancy": 0.1,
}
GIRLS = {"sex": "female", "coverage": 0.8, "first_year": 2010}
BOYS = GIRLS | {"sex": "male"}


@pytest.fixture
def load(tmp_path):
    """Two groups, with these keys of their own."""

    def load(first=(), second=(), shared=(), programme=None, **overrides):
        types = {"hpv16": {"members": [16], **dict(first)}}
        types["pair"] = {"members": [31, 33], **dict(second)}
        content = STUDY | {"types": types, "parameters": SHARED | dict(shared)}
        if programme:
            content["programme"] = programme
        (tmp_path / "study.toml").write_text(tomli_w.dumps(content))
        return hpvjax.load_study(tmp_path, **overrides)

    return load


def refused(message):
    return pytest.raises(InputError, match=re.escape(message))


def warned(message):
    return pytest.warns(HpvjaxWarning, match=re.escape(message))


def change(**settings):
    return {"change": [{"year": 2020, "set": settings}]}


def check_forecast(study, programme):
    draws = study.draw_from_prior(np.random.default_rng(0), 4)
    check_changes(study, load_programme(programme), draws)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"EPSr": 0.2}, "its own EPSr sets the mixing parameter EPSr"),
        ({"age_factor_f": 2}, "its own age_factor_f sets the mixing parameter age_factor"),
        ({"age_preference_m": np.eye(9).tolist()}, "its own age_preference_m sets the mixing"),
        ({"debut": 19}, "its own debut goes into the mixing parameter age_factor"),
        ({"debut_f": 19}, "its own debut_f goes into the mixing parameter age_factor"),
        ({"discrepancy": 0.2}, "its own discrepancy sets the likelihood's parameter"),
        ({"caused": 0.5}, "its own caused sets measures.prevalence.explained"),
    ],
)
def test_what_groups_must_share_is_refused_in_any_of_them(load, own, message):
    with refused(f"types.hpv16: {message}"):
        load(first=own)
    with refused(f"types.pair: {message}"):
        load(second=own)


@pytest.mark.parametrize(
    ("programme", "message"),
    [
        ({"efficacy": 1, "entry": [GIRLS | {"coverage": "TR"}]}, "sets the coverage 'TR'"),
        (change(EPSr="TR"), "goes into the mixing parameter EPSr (through change 1, which sets"),
        (change(debut="17 + TR"), "goes into the mixing parameter age_factor (through change 1"),
        (change(caused="TR"), "goes into measures.prevalence.explained (through change 1"),
    ],
)
def test_no_programme_makes_groups_differ_in_what_they_share(load, programme, message):
    with refused(f"types.pair: its own TR {message}"):
        load(second={"TR": 0.5}, programme=programme)
    study = load(second={"TR": 0.5})
    with refused(f"types.pair: its own TR {message}"):
        check_forecast(study, programme)
    # Where TR is shared, the groups cannot differ by it.
    study = load(second={"duration": 2})
    check_shared(study, load_programme(programme), ())


def test_a_vaccine_may_differ_by_group(load):
    programme = {"efficacy": {"all": "works"}, "duration": "lasts", "entry": [GIRLS]}
    study = load({"works": 0.9, "lasts": 20}, {"works": 0.4}, {"lasts": 10}, programme)
    numbers = study.parameter_map.numbers_by_group(["works", "lasts"], np.ones(1))
    assert numbers == [{"works": 0.9, "lasts": 20}, {"works": 0.4, "lasts": 10}]
    with refused("in the group pair: works: found 1.4; expected a value from 0 to 1"):
        load({"works": 0.9, "lasts": 20}, {"works": 1.4}, {"lasts": 10}, programme)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"durration": 2}, "types.pair: unknown parameter 'durration'"),
        ({"durration": 2}, "Did you mean 'duration'?"),
        ({"lable": "Two"}, "Did you mean 'label'?"),
        ({"age_gap": 1}, "types.pair: unknown parameter 'age_gap': nothing uses it. It belongs"),
        ({"a b": 1}, "types.pair: found the key 'a b'"),
        ({"TR": 2}, "in the group pair: TR: found 2; expected a value from 0 to 1"),
        ({"duration": -1}, "in the group pair: history.flows: 'I -> S': found -1"),
        ({"duration": {"formula": "2 * k"}}, "in the group pair: duration: unknown name 'k'"),
        ({"TRm": 0.2, "TR_m": 0.3}, "TRm[pair] and TR_m[pair] are the same parameter"),
    ],
)
def test_an_error_names_the_group(load, own, message):
    with refused(message):
        load(second=own)


def test_an_error_in_a_shared_parameter_names_no_group(load):
    with refused("study.toml: TR: found 2"):
        load(shared={"TR": 2})


def test_a_shared_parameter_that_no_group_is_left_with_is_a_warning(load):
    shared = {"duration": {"formula": "2 * half"}, "half": 1}
    with pytest.warns(HpvjaxWarning) as caught:
        study = load({"duration": 1}, {"duration_m": 2, "duration_f": 3}, shared)
    first, second = (str(warning.message) for warning in caught)
    assert "shared duration is unused" in first and "duration_f[pair]" in first
    assert "shared half is unused" in second
    assert not {"duration", "half"} & study.parameters.keys()


def test_a_groups_parameter_is_set_by_its_full_name(load):
    expected = load(first={"duration": 4})
    by_sex = {"duration_m": 1, "duration_f": 2}
    for study in (
        load(shared={"duration[hpv16]": 4}),
        load(first=by_sex, parameters={"duration[hpv16]": 4}),
    ):
        assert fingerprint(study) == fingerprint(expected)
    fixed = _fixed(load(first=by_sex), {"duration[hpv16]": 4})
    durations = [fixed.parameters_of(group)["duration"] for group in fixed.types]
    assert durations == [Value(4.0), Value(2.0)]
    free = load(first={"duration": "uniform(1, 5)"})
    assert _truth_vector(free, {"duration[hpv16]": 4}).tolist() == [2, 4]

    with refused("duration[hpv61]: [types] has no group 'hpv61'. Did you mean 'hpv16'?"):
        load(parameters={"duration[hpv61]": 4})
    with refused("[types] has no group 'hpv61'"):
        _fixed(expected, {"duration[hpv61]": 4})
    with refused("duration[hpv16] is given under both [types] and [parameters]"):
        load(first={"duration": 3}, shared={"duration[hpv16]": 4})
    with refused("brackets name a group of [types], and the study has none"):
        load(types={}, parameters={"duration[hpv16]": 4})


def test_a_groups_list_takes_the_knots_of_the_shared_parameter(load):
    study = load(shared={"duration": {"value": [1, 2], "knots": [20, 40]}})
    fixed = _fixed(study, {"duration[pair]": [3, 4]})
    assert fixed.parameters["duration[pair]"] == Value([3, 4], knots=(20, 40))


def test_setting_a_shared_name_says_which_groups_keep_their_own(load, tmp_path):
    own = {"duration": "uniform(1, 5)"}
    study = load(first=own)
    (tmp_path / "child.toml").write_text('base = "study.toml"\n[parameters]\nduration = 2')
    for setting in (
        lambda: hpvjax.load_study(tmp_path / "child.toml"),
        lambda: load(first=own, parameters={"duration": 2}),
        lambda: _fixed(study, {"duration": 2}),
        lambda: _fixed(study, {"duration_f": 2}),
        lambda: _truth_vector(study, {"duration": 2}),
    ):
        with warned("To change those too, set duration[hpv16]."):
            setting()
    _fixed(study, {"duration": 2, "duration[hpv16]": 3})
    all_have_their_own = load(first=own, parameters={"duration[pair]": 1})
    with refused("the new duration would change nothing"):
        _fixed(all_have_their_own, {"duration": 2})


def test_types_replace_a_bases_whole(load):
    own = {"duration": 4}
    replaced = load(first=own, types={"hpv16": {"members": [16]}})
    assert [group.name for group in replaced.types] == ["hpv16"]
    assert "duration[hpv16]" not in replaced.parameters
    pooled = load(first=own, types={})
    assert pooled.types == () and pooled.parameters == replaced.parameters


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("hpv18", "this name would mean HPV-18, but its members are 16/18"),
        ("16-18", "a spreadsheet would read this name as a number or a date"),
        ("SIX", "only letter case tells it from types.six"),
        ("All", "the name 'All' would mean all types"),
        ("NA", "the name 'NA' would mean all types"),
    ],
)
def test_a_name_that_would_be_misread_is_refused(load, name, message):
    with refused(message):
        load(types={"six": {"members": [6]}, name: {"members": [16, 18]}})


def test_a_label_that_would_be_misread_is_refused(load):
    with refused("types.pair: in a data row this label would mean HPV-31, but"):
        load(second={"label": "HPV-31"})
    with refused("the label 'All types' would mean all types"):
        load(second={"label": "All types"})


def test_no_two_unknowns_have_one_label(load):
    types = {"20": {"members": [20], "duration": "uniform(1, 2)"}, "six": {"members": [6]}}
    with refused("duration[20] would name both"):
        load(shared={"duration": {"prior": "uniform(1, 2)", "knots": [20, 40]}}, types=types)


@pytest.mark.parametrize(
    "programme",
    [
        {"efficacy": {"16": 0.9, "31": "beta(2, 3)"}, "entry": [GIRLS]},
        {"entry": [GIRLS | {"efficacy": "beta(2, 3)"}]},
    ],
)
def test_a_prior_without_a_name_is_refused_in_the_studys_own_programme(load, programme):
    with refused("entry 1: its efficacy has the prior beta(2, 3), which needs a name"):
        load(programme=programme)


def test_a_programmes_key_that_no_delivery_takes_is_a_warning():
    with warned("the price at its top is unused"):
        load_programme({"efficacy": 1, "price": 4, "entry": [GIRLS | {"price": 5}]})
    with warned("the efficacy at its top is unused"):
        load_programme({"efficacy": 0.8, "entry": [GIRLS | {"vaccine": "bivalent"}]})
    load_programme({"efficacy": 1, "price": 4, "entry": [GIRLS | {"price": 5}, BOYS]})


def test_changes_are_checked_with_each_groups_parameters(load):
    study = load(first={"duration": {"formula": "2 * k"}, "k": 1}, shared={"duration": 0.5})
    check_forecast(study, change(duration="duration / 2", k="k / 2"))
    with refused("in the group pair: duration: unknown name 'k'"):
        check_forecast(study, change(duration="k"))
    with refused("in the group pair: history.flows: 'I -> S': found -2"):
        check_forecast(study, change(duration="duration - 1"))
    with refused("A change is for all groups, so set duration."):
        check_forecast(study, change(**{"duration[pair]": 1}))


def test_formulas_are_doubted_with_each_groups_parameters(load):
    shared = {"duration": {"formula": "1 + (age > limit)"}, "limit": "uniform(20, 40)"}
    with warned("in the group pair: parameters.duration: (age > limit) is false"):
        load(second={"limit": "uniform(70, 80)"}, shared=shared)
    study = load(second={"limit": "uniform(45, 50)"}, shared=shared)
    with warned("in the group pair: programme: change 1: TR: (age > (limit + 15)) is false"):
        check_forecast(study, change(TR="0.5 * (age > limit + 15)"))


def test_every_group_must_be_able_to_persist(load):
    never = {"TR": "uniform(0, 0.001)"}
    check_persistence(load())
    with refused("in the group pair: the infection cannot persist"):
        check_persistence(load(second=never))
    with refused("the infection cannot persist"):
        check_persistence(load(shared=never))


def test_describe_gives_the_groups_their_r0_the_vaccines_and_the_rows(load, tmp_path):
    rows = tmp_path / "rows.csv"
    rows.write_text(
        "measure,type,sex,age,value,lower,upper,unit\n"
        "prevalence,hpv16,female,20-29,9,7,12,%\n"
        "prevalence,16/31,female,20-39,12,9,15,%\n"
    )
    programme = {"vaccine": "bivalent", "doses": 2, "entry": [GIRLS]}
    study = load({"label": "Worst"}, {"TR": 0.4}, {"duration": 2}, programme, data=rows)
    text = re.sub(r"\s+", " ", study.describe())
    assert "hpv16 16 Worst none pair 31/33 HPV-31/33 TR" in text
    assert "TR[pair] fixed 0.4" in text
    assert "the bivalent vaccine, efficacy about 0.95 against HPV-16/18, leaky, for life" in text
    assert "prevalence 16/31 % female 1 20-39" in text
    r0 = dict(re.findall(r"R0 of (\w+) is ([\d.]+\d)", text))
    assert float(r0["pair"]) == pytest.approx(float(r0["hpv16"]) / 2, rel=1e-3)  # as its TR is


@pytest.mark.parametrize("name", ["us-types", "hpv6-and-11"])
def test_init_writes_the_same_study(tmp_path, name):
    assert run("init", tmp_path, "--from", name).returncode == 0
    assert fingerprint(hpvjax.load_study(tmp_path)) == fingerprint(hpvjax.load_study(name))
