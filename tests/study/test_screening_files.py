"""How studies and programmes state screening, and what is refused."""

import tomllib

import numpy as np
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.programme_checks import programme_for
from hpvjax.study.files.writing import fingerprint, programme_to_toml
from hpvjax.study.scenarios import Horizon, choose_scenarios
from tests.study.screened import SHARES, load, screening

OWN = {
    "tests": {"swab": {"positive": {"I": "beta(8, 2)"}}},
    "pathways": {"home": {"tests": ["swab", "via"], "treats": {"I → S": 1}}},
}
LATER = {"first_year": 2100}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return load(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    """The same study, with screening in its past."""
    return load(tmp_path_factory.mktemp("screened"), programme=screening(name="past"))


def check(study, programme):
    values = study.draw_from_prior(np.random.default_rng(0), 4)
    return choose_scenarios(study, [programme], Horizon(until=2110), values)


def test_a_programme_names_its_studys_pathway_whose_priors_are_unknowns(study):
    programme = screening({"ages": "30-49", "every": 5, "among": "Not  HIV", "pathway": "Triage"})
    (screen,) = programme_for(study, programme).screens
    assert (screen.ages, screen.among, screen.ever) == ((30, 35, 40, 45), "not hiv", 0.9)
    dna, via = screen.pathway.tests
    ((name, prior),) = screen.priors
    assert dict(dna.positive)["C"].tree == name and str(prior) == "beta(90, 10)"
    assert (dna.false_positive.tree, via.false_positive.tree) == (0, 0.1)
    assert study.labels == ["mean_partner_rate"]
    assert {"cure", "cure[other]"} <= study.parameters.keys()


@pytest.mark.parametrize(
    ("changes", "ever"),
    [([{"coverage": [0.5, 0.95]}], 0.95), ([{"ever": 0.8}, {"ages": 55}], 0.8)],
)
def test_a_programme_has_one_share_who_ever_come(study, changes, ever):
    assert {x.ever for x in programme_for(study, screening(*changes)).screens} == {ever}


def test_a_programmes_own_pathways_are_written_and_read_back(study):
    programme = programme_for(study, screening({"pathway": "home", "among": "hiv"}, **OWN))
    assert [test.name for test in programme.screens[0].pathway.tests] == ["swab", "via"]
    assert programme_for(study, tomllib.loads(programme_to_toml(programme))) == programme


def test_what_a_programme_declares_and_never_uses_is_warned_of(study):
    with pytest.warns(HpvjaxWarning, match="uses its tests.swab or pathways.home"):
        programme_for(study, screening(**OWN))


def test_the_priors_of_past_screening_are_fitted(screened):
    assert screened.labels == ["mean_partner_rate", "dna_C_positive"]
    assert not screened.programme.screens[0].priors
    assert not programme_for(screened, screening()).screens[0].priors


@pytest.mark.parametrize("as_template", [False, True])
def test_a_written_study_stands_alone(tmp_path, as_template):
    dose = {"sex": "f", "among": "hiv", "ages": "20-34", "coverage": 0.5, "year": 2020}
    programme = screening({"pathway": "home"}, **OWN, efficacy={"16": 0.9}, campaign=[dose])
    stratum = {"name": "hiv", "shares": SHARES.assign(share=SHARES["share"] / 3), "stand_in": True}
    study = load(tmp_path, programme=programme, stratum=stratum | {"label": "HIV"})
    folder = tmp_path / "copy"
    folder.mkdir()
    for name, text in study_files(study, as_template=as_template).items():
        (folder / name).write_text(text)
    again = hpvjax.load_study(folder)
    assert fingerprint(again) == fingerprint(study)
    for part in ("history", "measures", "parameters", "screening"):
        assert getattr(again, part) == getattr(study, part)
    assert again.programme.activities == study.programme.activities
    assert again.people.stratum.stand_in and again.people.stratum.label == "HIV"


def test_the_fingerprint_follows_what_a_fit_depends_on(study, screened, tmp_path):
    edit = "follow_up = 0.8", "follow_up = 0.7"
    assert fingerprint(load(tmp_path, edit)) == fingerprint(study)
    assert fingerprint(load(tmp_path, edit, programme=screening())) != fingerprint(screened)
    assert fingerprint(load(tmp_path, shares=SHARES.replace(30, 31))) != fingerprint(study)


def test_a_bases_pathways_merge_by_name_and_stay_if_they_suit_the_history(tmp_path):
    merged = load(tmp_path, tests={"via": {"positive": {"C": 0.3}}})
    via = programme_for(merged, screening()).screens[0].pathway.tests[1]
    assert via.positive[0][1].tree == 0.3

    def declared(*compartments):
        flows = {"S -> I": "force", "I -> C": "cure"} | {f"C -> {x}": 1 for x in compartments}
        history = {"compartments": ["S", "I", "C", *compartments], "infectious": ["I"]}
        measures = {"prevalence": {"share": "I"}}
        other = load(tmp_path, history=history | {"flows": flows}, measures=measures)
        return [name for _, name in other.screening]

    assert declared("E") == ["dna", "via", "triage"]
    assert declared("D") == ["dna", "via"]


def test_a_bases_test_goes_with_the_types_whose_parameter_it_reads(tmp_path):
    edits = ("I = 0.9", 'I = "typed"'), ("members = [", "typed = 1\nmembers = [")
    assert len(load(tmp_path, *edits).screening) == 3
    with pytest.warns(HpvjaxWarning, match="no flow leads from S to E"):
        pooled = load(tmp_path, *edits, types={}, measures={"prevalence": {"share": "I"}})
    assert list(pooled.screening) == [("tests", "via")]


def test_describe_shows_the_stratum_and_the_screening(screened):
    text = " ".join(screened.describe().split())
    assert "Its highest is 30%, in females aged 20 in 2010" in text
    assert "C -> E by treatment" in text
    assert "triage dna, then via 0.8 I -> S: cure; C -> E: 1" in text
    assert "screen 1 female 35, 45 70% each cohort; 90% ever come from 2015 triage" in text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["dna", "via"]', '["dna", "vai"]', "triage: tests: unknown test 'vai'. Did you mean"),
        ("{ I = 0.9", "{ X = 0.9", "tests.dna: positive: unknown compartment 'X'"),
        ("{ I = 0.9", "{ S = 0.9", "Give it as false_positive"),
        ('"C -> E" = 1 }', '"C -> X" = 1 }', "treats: unknown compartment 'X'"),
        ('"C -> E" = 1 }', '"C -> C" = 1 }', "to another compartment"),
        ("I = 0.9", "I = 90", "positive: 'I': found 90; expected a chance from 0 to 1, so 0.9"),
        ("I = 0.9", 'I = "90%"', "such as 0.9 for 90%"),
        ("follow_up = 0.8", "folow_up = 0.8", "Did you mean 'follow_up'"),
        ("0.5 + 0.1 * hiv", "0.95 + 0.1 * hiv", "via: positive: C: .* reaches 1.05"),
        ("beta(90, 10)", "normal(0.9, 0.1)", "reaches outside 0 to 1"),
        ("cure = 0.4", "cure = 1.4", "in the group other: .* reaches 1.4"),
        ('"C -> E" = 1 }', '"C -> E" = 1, "C -> S" = 0.1 }', "leave C can add up to 1.1"),
        ('"C -> E" = 1 }', '"C -> E" = 0.5, "C -> S" = "beta(2, 2)" }', "can add up to 1.5"),
        ("follow_up = 0.8", 'follow_up = "cure"', "follow_up, which cannot differ by group"),
        ("positive = 0.1", 'positive = "cure / 5"', "false_positive, which cannot differ"),
        ('= "cure"', '= "cur"', "treats: 'I -> S': unknown name 'cur'"),
    ],
)
def test_a_faulty_test_or_pathway_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, (old, new))


def test_past_screening_must_be_possible_throughout_the_prior(tmp_path):
    with pytest.raises(InputError, match=r"programme: .*'cure' reaches 1.2"):
        load(tmp_path, programme=screening(), parameters={"cure[hpv16]": "uniform(0, 1.2)"})
    with pytest.raises(InputError, match=r"coverage reaches 1.1, and only 0.9"):
        load(tmp_path, programme=screening({"coverage": "x"}), parameters={"x": "uniform(0, 1.1)"})


@pytest.mark.parametrize(
    ("programme", "message"),
    [
        (screening({"pathway": "trage"}), "screen 1: unknown pathway 'trage'. Did you mean"),
        (screening({"ages": [35, 65]}), "the age 65 is outside the model's 10-59"),
        (screening({"ages": "30-49"}), "every = 5"),
        (screening({"every": 5}), "found every, with single ages"),
        (screening({"ages": [35, 35]}), "two visits in one year"),
        (screening({"coverage": 70}), "so 0.7 for 70%"),
        (screening({"coverage": 0.7, "ever": 0.6}), "only 0.6 of the people ever come"),
        (screening({"ever": 0.9}, {"ages": 25, "ever": 1}), "expected one value"),
        (screening({"among": "hvi"}), "expected hiv or not hiv"),
        (screening({}, {"ages": 45, "among": "hiv", "first_year": 2020}), "aged 45 in year 2020"),
        (screening({}, {"ages": 25, "first_year": 3}), "all calendar years, or all counted"),
        (screening(tests={"dna": {"positive": {"I": "mean_partner_rate"}}}), "reaches 2"),
        (screening(tests={"dna": {"positive": {"I": "nothing"}}}), "unknown name 'nothing'"),
        (
            {
                "vaccine": "bivalent",
                "entry": [{"sex": "f", "age": 9, "among": "hiv", "coverage": 1}],
            },
            "the stratum begins at the model's first age",
        ),
    ],
)
def test_a_faulty_programme_is_refused(study, programme, message):
    with pytest.raises(InputError, match=message):
        check(study, programme)


def test_visits_are_apart_if_their_levels_or_their_years_are(study, screened):
    apart = {"among": "hiv"}, {"among": "not hiv", "last_year": 2099}, {"among": "not hiv"} | LATER
    assert len(check(study, screening(*apart)).reported[-1].own.screens) == 3
    with pytest.raises(InputError, match="screen 1 of past, which it adds to, both screen"):
        check(screened, screening(LATER, adds=True))
    with pytest.warns(HpvjaxWarning, match="from 2100, and so stops screening some or all females"):
        check(screened, screening(LATER | {"among": "hiv"}))


def test_marked_compartments_are_not_screened():
    with pytest.raises(InputError, match=r"has its compartments twice.*\[history\]"):
        hpvjax.load_study("hpv6-11-persistent", tests={"a": {"positive": {"I-": 1}}})


def test_screening_needs_cohorts_and_among_a_stratum():
    paper = hpvjax.load_study("hpv6-11")
    own = {"tests": {"a": {"positive": {"I": 1}}}, "pathways": {"b": {"tests": "a", "treats": {}}}}
    values = paper.draw_from_prior(np.random.default_rng(0), 1)
    for change, message in [({}, 'ageing = "cohorts"'), ({"among": "hiv"}, r"no \[stratum\]")]:
        programme = screening({"pathway": "b", "first_year": 0} | change, **own)
        with pytest.raises(InputError, match=message):
            choose_scenarios(paper, [programme], Horizon(), values)
