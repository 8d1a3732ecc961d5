import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.model.reproduction import reproduction_number_on_host
from hpvjax.storage.run_folder import study_files
from hpvjax.study.description import population
from hpvjax.study.files.layers import built_in_studies
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.priors import FAMILIES, parse_prior
from tests.support import FORWARD

HEADER = "measure,sex,age,value,lower,upper,time,activity\n"
GOOD_ROW = "seroprevalence,male,20-29,13,9,18,,\n"


def load(folder, text, rows=None, encoding="utf-8"):
    if rows:
        (folder / "t.csv").write_text(HEADER + GOOD_ROW + rows)
        text = 'data = "t.csv"\n' + text
    (folder / "s.toml").write_bytes(('base = "hpv6-11"\n' + text).encode(encoding))
    return hpvjax.load_study(folder / "s.toml")


@pytest.mark.parametrize("as_template", [False, True])
@pytest.mark.parametrize("name", built_in_studies())
def test_a_written_study_reads_back_the_same(name, as_template, tmp_path):
    study = hpvjax.load_study(name)
    for file, content in study_files(study, as_template=as_template).items():
        (tmp_path / file).write_text(content)
    again = hpvjax.load_study(tmp_path / "study.toml")
    assert again.parameters == study.parameters and fingerprint(again) == fingerprint(study)
    assert again.declaration == study.declaration


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_survives_windows(encoding, tmp_path):
    study = load(tmp_path, 'name = "Zürich"\r\n[parameters]\r\nDIf = 8\r\n', encoding=encoding)
    assert (study.name, study.parameters["DIf"].value) == ("Zürich", 8)


@pytest.mark.parametrize("name", ["australia", "us", "us-cancer"])
def test_the_spread_of_activity_is_free_and_is_a_power_of_the_papers_rates(name):
    assert "activity_spread" in hpvjax.load_study(name).labels
    halved = hpvjax.load_study(name, parameters={"activity_spread": 0.5})
    roots = np.sqrt([1, 4.76, 24.83, 105.67])
    stated = hpvjax.load_study(name, parameters={"activity_rates": roots})
    assert halved.labels == stated.labels
    values = halved.prior_quantiles(np.full(len(halved.labels), 0.5))
    assert halved.r0_by_group_on_host(values) == pytest.approx(stated.r0_by_group_on_host(values))


@pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")
@pytest.mark.parametrize(
    ("shares", "setting", "is_free"),
    [
        ([0.6, 0.27, 0.11, 0.02], "activity_rates = [1, 3, 9, 27]", False),
        ([0.6, 0.27, 0.11, 0.02], 'activity_rates = "lognormal(0, 1)"', False),
        ([0.5, 0.3, 0.15, 0.05], "", True),
        ([0.8, 0.2], "activity_rates = [1, 8]", False),
        ([0.8, 0.2], "survey_rates = [1, 8]", True),
    ],
)
def test_a_study_based_on_australia_may_have_its_own_activity(shares, setting, is_free, tmp_path):
    text = f'base = "australia"\n[model]\nactivity_shares = {shares}\n[parameters]\n{setting}'
    (tmp_path / "s.toml").write_text(text)
    assert ("activity_spread" in hpvjax.load_study(tmp_path / "s.toml").labels) == is_free


def test_values_by_group_are_labelled(tmp_path):
    text = '[parameters]\nGamma = "Beta(2, 2)"\nDIm = { prior = "uniform(1, 9)", by = "age" }\n'
    labels = load(tmp_path, text + 'TRf = { prior = "beta(1, 1)", by = "activity" }').labels
    assert {"Gamma", "DIm[15-19]", "DIm[55-59]", "TRf[1]", "TRf[4]"} <= set(labels)
    assert len(labels) == 14 + 1 + 9 + 3


def test_other_age_groups_average_the_default_rates_and_warn(tmp_path):
    with pytest.warns(HpvjaxWarning, match="count groups"):
        study = load(tmp_path, "[model]\nage_edges = [15, 22, 60]")
    assert study.parameters["age_rates"].value[0] == pytest.approx((5 * 5.28 + 2 * 6.06) / 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('likelyhood = "paper"', "Did you mean 'likelihood'"),
        ('[model]\nageing = "years"', "found 'years'; expected 'cohorts' or 'groups'"),
        ('[model]\naging = "groups"', "Did you mean 'ageing'"),
        ("[model]\nage_edge = [1, 2]", "Did you mean 'age_edges'"),
        ("[model]\nactivity_shares = [0.6, 0.3]", "adds up to 0.9"),
        ("[model]\nactivity_shares = [0.6, 0.4]", "needs activity_rates"),
        ("[model]\nage_edges = [10, 20, 60]", "needs age_rates"),
        ("[model]\nage_edges = [20, 15]", "rising ages"),
        (f"[model]\nage_edges = {list(range(110))}", "109 age groups"),
        ("[parameters]\ngamma = 0.2", "Did you mean 'Gamma'"),
        ('[parameters]\nlikelihood = "paper"', "top of the file"),
        ('[parameters]\nTRm = "uniform(0, 2)"', "only values from 0 to 1"),
        ('[parameters]\nDIm = "normal(5, 1)"', "only values above 0"),
        ('[parameters]\nDIm = "uniform(9, 1)"', "not a distribution"),
        ('[parameters]\nDIm = "unifrom(1, 9)"', "Did you mean 'uniform'"),
        ("[parameters]\nDIm = \"__import__('os').getcwd()\"", "expected a number, or a prior"),
        ("[parameters]\nDIm = uniform(1, 9)", "straight quotes"),
        ("[parameters]\nDIm = [1, 2]", "found 2 values"),
        ("[parameters]\nTRm = nan", "found nan"),
        ("[parameters]\nTRm = true", "expected a number"),
        ('[parameters]\nEPSa = { prior = "beta(1, 1)", by = "age" }', "a single number"),
        (f"[parameters]\nage_preference_m = {[[0.1] * 9] * 9}", "row 1 adds up to 0.9"),
    ],
)
def test_a_bad_study_names_the_file_and_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"s\.toml.*{re.escape(message)}"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "row", "message"),
    [
        ('likelihood = "paper"', "seroprevalence,male,15-19,0,0,3,,", 'likelihood = "intervals"'),
        ('likelihood = "intervals"', "incidence,male,15-19,2,,,,", "cannot weigh"),
        ("", "incidence,male,15-19,2,,,,5", "the model has 4 groups"),
        ("", "seroprevalence,male,15-19,2,,,0,", "time 0"),
    ],
)
def test_a_row_that_does_not_suit_the_study_is_named(text, row, message, tmp_path):
    with pytest.raises(InputError, match=rf"t\.csv, row 3.*{message}"):
        load(tmp_path, text, row)


def test_a_row_outside_the_models_ages_is_skipped(tmp_path):
    with pytest.warns(HpvjaxWarning, match="row 3: skipped"):
        assert len(load(tmp_path, "", "incidence,male,60-69,2,,,,").data) == 1


def test_priors_under_which_the_infection_dies_out_are_refused():
    low = {"TRm": "uniform(0, 0.02)", "TRf": "uniform(0, 0.02)"}
    with pytest.raises(InputError, match="cannot persist"):
        hpvjax.calibrate(hpvjax.load_study("hpv6", parameters=low))


def test_the_check_of_persistence_uses_the_right_r0():
    case = FORWARD["unequal_sexes"]
    study = hpvjax.load_study("hpv6", parameters=case["parameters"])
    model = study.model_at(np.empty(0))
    assert reproduction_number_on_host(model) == pytest.approx(case["R0"], rel=1e-5)


@pytest.mark.parametrize(
    "distribution",
    [
        dist.Gamma(2, 4),
        dist.InverseGamma(3, 5),
        dist.Weibull(3, 2),
        dist.TruncatedNormal(5, 2, low=1),
    ],
    ids=lambda distribution: type(distribution).__name__,
)
def test_a_numpyro_prior_keeps_its_density(distribution):
    table = pd.DataFrame({"measure": ["incidence"], "sex": "M", "age": "15-19", "value": 2.0})
    prior = hpvjax.load_study("hpv6", data=table, parameters={"DIm": distribution}).priors["DIm"]
    assert prior.scipy.logpdf(2.5) == pytest.approx(float(distribution.log_prob(2.5)))


@pytest.mark.parametrize("family", FAMILIES)
def test_both_libraries_mean_the_same_distribution(family):
    arguments = ["0.5", "3", "0.2", "4"][: len(FAMILIES[family].arguments)]
    prior = parse_prior(f"{family}({', '.join(arguments)})")
    assert prior.scipy.logpdf(0.7) == pytest.approx(float(jax.jit(prior.numpyro().log_prob)(0.7)))


def test_a_rate_at_a_time_is_warned_of_its_lag(tmp_path):
    with pytest.warns(HpvjaxWarning, match="row 3: .*a year earlier.*add 1 to the time"):
        load(tmp_path, "", "incidence,male,20-24,3,,,10,\n")


SURVEY = pd.DataFrame(
    {"measure": "seroprevalence", "sex": "female", "age": ["20-24", "25-29"], "value": [10, 20]}
)


@pytest.mark.parametrize(
    ("columns", "options", "noise"),
    [
        ({}, {}, {"sigma", "A_Y"}),
        ({"tested": 200}, {}, set()),
        ({"lower": 5, "upper": 30}, {}, set()),
        ({"tested": [200, None]}, {}, {"discrepancy"}),
        ({"tested": 200}, {"likelihood": "paper"}, {"sigma", "A_Y"}),
        ({"tested": 200}, {"parameters": {"A_Y": 50}}, {"sigma", "A_Y"}),
    ],
)
def test_a_users_intervals_and_counts_are_used_unless_they_choose_otherwise(
    columns, options, noise
):
    study = hpvjax.load_study("hpv6-11", data=SURVEY.assign(**columns), **options)
    assert study.likelihood == ("paper" if "sigma" in noise else "intervals")
    assert study.parameters.keys() & {"sigma", "A_Y", "discrepancy"} == noise


def test_a_files_own_rows_are_weighed_too_and_the_papers_are_not(tmp_path):
    SURVEY.assign(tested=200).to_csv(tmp_path / "survey.csv", index=False)
    for text, likelihood in (
        ('data = "survey.csv"', "intervals"),
        ('data = "survey.csv"\nlikelihood = "paper"', "paper"),
        ("", "paper"),
    ):
        (tmp_path / "s.toml").write_text(f'base = "hpv6-11"\n{text}')
        assert hpvjax.load_study(tmp_path / "s.toml").likelihood == likelihood


def test_the_keys_of_the_model_may_be_numpys_and_a_wrong_shape_is_refused():
    plain = {"age_edges": [15, 20, 25], "population": [2.0, 1.0], "age_gap": 1}
    arrays = {"age_edges": range(15, 30, 5), "population": np.array([2, 1]), "age_gap": np.int64(1)}
    studies = [hpvjax.load_study("hpv6", data=SURVEY[:1], model=x) for x in (plain, arrays)]
    assert fingerprint(studies[0]) == fingerprint(studies[1])
    for model in ("cohorts", {"age_edges": [15, [20, 25]]}):
        with pytest.raises(InputError, match=r"model: .*found .*; expected"):
            hpvjax.load_study("hpv6", model=model)


def test_an_age_gap_that_the_mixing_would_ignore_is_refused():
    with pytest.raises(InputError, match="would ignore age_gap"):
        hpvjax.load_study("australia", model={"age_gap": 1})


@pytest.mark.parametrize(
    ("ageing", "words"), [("Cohorts", "as birth cohorts"), ("groups", "at a constant rate")]
)
def test_a_study_says_how_people_age(ageing, words):
    study = hpvjax.load_study("hpv6", model={"ageing": ageing})
    assert words in population(study.structure, study.people)
