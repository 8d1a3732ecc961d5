import json
import re
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
import tomli_w

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.writing import fingerprint
from tests.support import DECLARED, run

SIS = """
[model]
age_edges = [15, 20, 25]
[history]
compartments = ["S", "I"]
infectious = { I = 1 }
[history.flows]
"S -> I" = "force"
"I -> S" = "1 / duration"
[measures]
infected = { share = ["I"] }
[parameters]
TR = "uniform(0.5, 1)"
EPSa = 0.5
EPSr = 0.5
duration = 2
"""


def load(folder, text=SIS, **overrides):
    (folder / "s.toml").write_text(text, "utf-8")
    return hpvjax.load_study(folder / "s.toml", **overrides)


@pytest.fixture
def before_vaccination(tmp_path):
    file = tomllib.loads((DECLARED / "study.toml").read_text())
    del file["data"], file["programme"]
    for name in ("efficacy", "catch_up", "discrepancy"):
        del file["parameters"][name]
    return load(tmp_path, tomli_w.dumps(file))


def test_a_declared_study_matches_the_reference(before_vaccination):
    expected = json.loads((DECLARED / "expected.json").read_text())
    result = hpvjax.simulate(before_vaccination)
    assert pytest.approx(expected["R0"], rel=1e-6) == result.R0
    for name, rows in result.observables.groupby("measure"):
        np.testing.assert_allclose(
            rows["value"], np.ravel(expected["equilibrium"][name]), rtol=1e-6
        )
    assert list(result.observables["age"][:2]) == ["12-13", "14"]
    assert "R0 is 8.881" in before_vaccination.describe()
    with pytest.raises(InputError, match="has no data"):
        hpvjax.calibrate(before_vaccination)


@pytest.mark.parametrize("as_template", [False, True])
def test_a_declared_study_reads_back_the_same(before_vaccination, as_template, tmp_path):
    text = study_files(before_vaccination, as_template=as_template)["study.toml"]
    again = load(tmp_path, text)
    assert again.declaration == before_vaccination.declaration
    assert again.parameters == before_vaccination.parameters
    assert fingerprint(again) == fingerprint(before_vaccination)
    assert not re.search("Gamma|age_gap|unlike_age|seropositivity", text)
    for old, new in (
        ("1 / 20", "1 / 21"),
        ("2.4, 1.2", "2.5, 1.2"),
        ("explained = 0.7", "times = 1"),
    ):
        assert fingerprint(load(tmp_path, text.replace(old, new))) != fingerprint(again)


def test_the_history_that_init_offers_is_the_papers(tmp_path):
    usual = hpvjax.load_study("hpv6")
    text = study_files(usual, as_template=True)["study.toml"]
    before, offered, after = re.split(r"(?<=edit these\.)|(?=\[parameters\])", text)
    study = load(tmp_path, before + re.sub("(?m)^# ?", "", offered) + after, data=usual.data)
    assert not study.history.is_built_in
    assert (study.history.flows, study.measures) == (usual.history.flows, usual.measures)


def test_names_by_sex_and_what_replaces_them():
    study = hpvjax.load_study("hpv6", parameters={"TR": "beta(2, 2)", "TR_f": 0.4, "DI": 9})
    assert not {"TRm", "TRf", "DIm", "DIf"} & study.parameters.keys()
    assert study.labels[:2] == ["TR", "WIPm"]
    sexes = study.model_at(np.full(13, 0.7)).sexes
    assert [x.transmission.item() for x in sexes] == [0.7, 0.4]


def test_knots_are_joined_by_lines_and_level_beyond_the_ends():
    shape = {"prior": "lognormal(0, 1)", "knots": [20, 30]}
    parameters = {"shape_m": shape, "shape_f": 1, "DI": {"formula": "2 * shape"}}
    study = hpvjax.load_study("hpv6", parameters=parameters)
    assert study.labels[-2:] == ["shape_m[20]", "shape_m[30]"]
    sexes = study.model_at(np.array([0.5] * 14 + [1, 5])).sexes
    waning = np.array([x.flows.constant[3, 0].ravel() for x in sexes])
    np.testing.assert_allclose(0.5 / waning, [[1, 2, 4, *[5] * 6], [1] * 9])


def test_a_row_weighs_each_age_by_its_people(tmp_path):
    data = pd.DataFrame({"measure": "infected", "sex": "f", "age": ["18-19", "20-24", "18-24"]})
    options = {"model": {"population": [3, 1]}, "likelihood": "intervals"}
    data = data.assign(value=5, tested=9)
    # In one table with its parts, the last row would be skipped as their total.
    target = hpvjax.target(load(tmp_path, data=[data[:2], data[2:]], **options))
    young, old, both = jax.jit(target.evaluate)(np.array([0.8]), target.observed).rows
    assert both == pytest.approx((3 * 0.4 * young + old) / 2.2) and young != old


def test_a_draw_with_a_negative_rate_has_no_probability(tmp_path):
    data = pd.DataFrame(
        [{"measure": "infected", "sex": "f", "age": "15-24", "value": 5, "tested": 9}]
    )
    options = {"parameters": {"duration": "normal(2, 1)"}, "likelihood": "intervals"}
    target = hpvjax.target(load(tmp_path, data=data, **options))
    density = jax.jit(lambda x: target.unconstrained_density(x, target.observed))
    assert np.isfinite(density(np.array([0, 2.0]))) and density(np.array([0, -2.0])) == -np.inf


def test_unused_names(tmp_path):
    with pytest.warns(HpvjaxWarning, match="no use for WIPm"):
        assert "WIPm" not in load(tmp_path, SIS + "WIPm = 1").parameters
    assert "WIPm" not in load(tmp_path, 'base = "hpv6"' + SIS, data=ROW).parameters
    formula = SIS.replace("duration = 2", 'duration = { formula = "2 * half" }\nhalf = 1')
    assert "half" not in load(tmp_path, formula, parameters={"duration": 3}).parameters


ROW = pd.DataFrame([{"measure": "Infected", "sex": "f", "age": "15-24", "value": 5}])
MANY = [f"X{k}" for k in range(29)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"I -> S"',
            '"II -> S"',
            "history.flows: 'II -> S': unknown compartment 'II'. Did you mean 'I'",
        ),
        ('"I -> S"', '"I -> I"', "its own compartment"),
        ('"I -> S"', '"S->I"', "'S -> I' is there twice"),
        ('"I -> S"', '"I to S"', "expected a flow"),
        (
            "1 / duration",
            "1 / duraton",
            "'I -> S': unknown name 'duraton'. Did you mean 'duration'",
        ),
        ('"force"', '"force ** 2"', "'S -> I': found 'force ** 2', which is not linear"),
        ('"force"', '"1"', "nobody is ever infected"),
        ("{ I = 1 }", "{}", "history.infectious: no compartment"),
        ("{ I = 1 }", "{ I = 0 }", "history.infectious: no compartment"),
        ("{ I = 1 }", "{ I = -1 }", "history.infectious: I: found -1"),
        ("{ I = 1 }", '{ I = "force" }', "only a flow's own rate"),
        ("duration = 2", "duration = -2", "'I -> S': found -0.5 (negative)"),
        ("duration = 2", "duration = 0", "'I -> S': found inf"),
        ("duration = 2", 'duration = "normal(-1, 1)"', "of the draws from the prior"),
        ("duration = 2", "duration_m = 2", "needs duration_f for females"),
        ("duration = 2", "duration_m = 2\ndurationm = 2", "are the same parameter"),
        (
            "duration = 2",
            'duration = { formula = "x" }\nx = { formula = "duration" }',
            "circle: duration -> x -> duration",
        ),
        ("duration = 2", "duration = { value = [1, 2], knots = [30, 20] }", "rising ages"),
        ("duration = 2", "duration = { value = [1], knots = [20, 30] }", "one for each knot"),
        ("duration = 2", "duration = 2\ndurations = 3", "nothing uses it. Did you mean 'duration'"),
        ("duration = 2", "duration = 2\ngap_mean = 3", 'age_mixing = "gaps"'),
        ("duration = 2", "duration = 2\nage = 3", "meaning of its own"),
        (
            "EPSa = 0.5",
            'EPSa = { formula = "age / 99" }',
            "varies by age; expected a single number",
        ),
        (
            "EPSa = 0.5",
            'EPSa = { formula = "duration" }',
            "EPSa: found 2; expected a value from 0 to 1",
        ),
        ('share = ["I"]', 'rate = ["I -> I"]', "measures.infected: there is no flow"),
        ('share = ["I"]', 'share = ["I"], unit = "per 1000"', "always in per cent"),
        ('share = ["I"]', 'share = ["I"], explained = 70', "explained: found 70"),
        ('[measures]\ninfected = { share = ["I"] }', "", "no [measures], so the paper's apply"),
        ("[model]", '[model]\nseropositivity = "persistent"', "cannot go with a [history]"),
        ("[model]", "[model]\npopulation = [1]", "each of the 2 age groups"),
        ('["S", "I"]', json.dumps(["S", "I", *MANY]), "is 31; expected a value from 2 to 30"),
        ('"S -> I" =', "".join(f"f{k} = 1\n" for k in range(199)) + '"S -> I" =', "is 201"),
    ],
    ids=lambda x: x[:25],
)
def test_a_bad_declaration_names_the_file_the_key_and_the_cause(old, new, message, tmp_path):
    with pytest.raises(InputError, match=rf"s\.toml: .*{re.escape(message)}"):
        load(tmp_path, SIS.replace(old, new))


def test_describe_lists_what_is_built_in_and_explains_a_study():
    listed, described = run("describe").stdout, run("describe", "hpv6-11-waning").stdout
    assert "hpv6-11-flexible" in listed and "girls-and-boys" in listed
    for part in (r"I -> P +PSC / DAI", r"DIm +prior +uniform\(1, 100\)", "22 rows", "median of"):
        assert re.search(part, described)
