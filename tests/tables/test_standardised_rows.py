"""Rows whose ages reach beyond the model's: standardised ones, and open bands."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hpvjax
from hpvjax.study.files.writing import fingerprint, study_to_toml
from tests.support import DATED_ROWS, small_dated_study

SEGI = np.array([12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5]) / 100
BY_AGE = np.arange(1.0, 10)  # in the groups 15-19 to 55-59
# Nothing below 15, and the last group's rate from 60 on.
STANDARDISED = SEGI[3:12] @ BY_AGE + SEGI[12:].sum() * BY_AGE[-1]


def study_of(ages, sex="female", standard="segi", **settings):
    row = {"measure": "warts", "sex": sex, "value": 4, "lower": 3, "upper": 5}
    data = [pd.DataFrame([row | {"age": age}]) for age in ages]  # each from its own survey
    measures = {"warts": {"rate": "I -> G", "unit": "per 1000", "standard": standard}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = hpvjax.load_study("hpv6", data=data, measures=measures, **settings)
    return study, " ".join(str(warning.message) for warning in caught)


def terms_of(study):
    """Males have three times the females' rates."""
    by_group = np.array([3, 1])[:, None] * BY_AGE
    shape = (1, len(study.measures), *by_group.shape)
    return study.design.terms(jnp.asarray(np.broadcast_to(by_group, shape)))


@pytest.mark.parametrize(("sex", "times"), [("female", 1), ("male", 3), ("both", 2)])
def test_a_standardised_row_is_compared_with_the_standardised_rate(sex, times):
    study, _ = study_of(["segi-standardised", "standardised", "15-59"], sex)
    wanted = times * np.array([STANDARDISED, STANDARDISED, BY_AGE.mean()])
    np.testing.assert_allclose(study.design.rows(terms_of(study)), wanted, rtol=1e-6)


@pytest.mark.parametrize(("likelihood", "sd"), [("paper", 2), ("intervals", 2 / 3.92)])
def test_a_standardised_row_counts_once(likelihood, sd):
    study, _ = study_of(["segi-standardised"], likelihood=likelihood)
    density = study.build_likelihood()
    found = density.by_row(terms_of(study), jnp.array([4.0]), {"sigma": 4.0})
    np.testing.assert_allclose(found, norm.logpdf(4, STANDARDISED, sd), rtol=1e-5)
    assert list(density.for_simulation()["age"]) == ["segi-standardised"]
    terms = np.tile(terms_of(study), (4000, 1))
    simulated = density.simulate(np.random.default_rng(0), terms, {"sigma": 4.0})
    assert simulated.mean() == pytest.approx(STANDARDISED, abs=4 * sd / 4000**0.5)
    assert simulated.std() == pytest.approx(sd, rel=0.05)


def test_the_standard_is_part_of_the_study_only_where_a_row_uses_it():
    def fingerprints(age):
        return {fingerprint(study_of([age], standard=name)[0]) for name in ("who", "segi")}

    assert len(fingerprints("standardised")) == 2
    assert len(fingerprints("who-standardised")) == len(fingerprints("20-24")) == 1
    study, _ = study_of(["standardised"])
    assert 'standard = "segi"' in study_to_toml(study)


@pytest.mark.parametrize(
    ("age", "inside"), [("all", "15-59"), ("<25", "15-24"), ("45+", "45-59"), ("10-24", "15-24")]
)
def test_ages_beyond_the_model_need_a_demography(age, inside):
    with pytest.raises(hpvjax.InputError, match=f"If the value is of {inside} alone"):
        study_of([age])
    assert list(study_of([age], country="Kenya")[0].data["age"]) == [age]


@pytest.mark.slow
def test_standardised_rows_are_fitted_stored_forecast_and_reported(tmp_path):
    rows = DATED_ROWS.astype(dict.fromkeys(["value", "lower", "upper"], float))
    rows.loc[[0, 2, 5], "age"] = "segi-standardised"
    rows.loc[[0, 2, 5], ["value", "lower", "upper"]] /= 2
    study = small_dated_study(rows)
    result = hpvjax.hindcast(study, 2009, chains=2, iterations=200, out=tmp_path, progress=False)

    stored = hpvjax.load_study(tmp_path / "fit")
    assert list(stored.data["age"]) == list(result.fit.study.data["age"])
    assert fingerprint(stored) == fingerprint(result.fit.study)
    # The series and the rows are weighed alike.
    row = result.table[result.table["age"] == "segi-standardised"].iloc[0]
    series = result.series[result.series["age"] == "segi-standardised"]
    assert series[series["time"].isin([2012, 2013])]["mean"].mean() == pytest.approx(row["model"])
    for shown in (result, result.fit):
        hpvjax.write_report(shown, tmp_path / type(shown).__name__)
        assert "Segi standard" in (tmp_path / type(shown).__name__ / "report.html").read_text()
