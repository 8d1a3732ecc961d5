"""Rows of some HPV types, and their shares of all types, in the model and the likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hpvjax
from hpvjax.forecast.predictions import series_table
from hpvjax.inference.agreement import row_labels
from hpvjax.study.files.writing import deciding_rows
from hpvjax.validation.synthetic import for_simulation, with_values
from tests.support import typed_study

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


def shares_of_cancer(folder, **columns):
    """A study of HPV-16's share of the cancers in one age group, among 200 that were typed."""
    row = {"measure": "cancer", "type": "16", "sex": "female", "age": "40-54", "year": 2016}
    row |= {"value": 60, "tested": 200, "unit": "% of all types"} | columns
    pd.DataFrame([row]).to_csv(folder / "shares.csv", index=False)
    return typed_study(folder, data="shares.csv")


def test_a_share_of_all_types_is_binomial_about_the_ratio(tmp_path):
    study = shares_of_cancer(tmp_path)
    terms = np.array([15.0, 30.0])  # the rates of HPV-16 and of all types
    likelihood = study.build_likelihood()
    found = likelihood.by_row(jax.numpy.array(terms), likelihood.observed, {})
    np.testing.assert_allclose(found, stats.binom.logpmf(120, 200, 0.5))
    exact = stats.binomtest(120, 200).proportion_ci()
    np.testing.assert_allclose(np.ravel(likelihood.bounds()), [100 * exact.low, 100 * exact.high])

    simulated = likelihood.simulate(np.random.default_rng(0), np.tile(terms, (20_000, 1)), {})
    assert simulated.mean() == pytest.approx(50, abs=0.1)
    assert simulated.std() == pytest.approx(100 * np.sqrt(0.25 / 200), rel=0.02)
    again = with_values(for_simulation(study), simulated[0]).build_likelihood()
    np.testing.assert_array_equal(again.observed, simulated[0])


def test_the_surrogates_means_give_the_same_rows_when_padded(tmp_path):
    design = typed_study(tmp_path).design
    means = np.random.default_rng(0).uniform(1, 2, design.padded().means)
    padded = design.padded().rows(jax.numpy.array(means[design.padded().row]))
    np.testing.assert_allclose(padded[:10], design.rows(means[design.row]))
    assert padded[5] == pytest.approx(100 * (1 - means[5] / means[10]))
    assert padded[8] == pytest.approx(100 * means[8] / means[11])
    np.testing.assert_array_equal(design.rows(np.zeros(len(design.row))), 0)


def test_the_series_of_a_share_of_all_types_is_the_ratio_in_each_year(tmp_path):
    study = shares_of_cancer(tmp_path)
    by_type = xr.DataArray(
        [[40.0, 20.0], [25.0, 5.0]], {"time": [2007, 2016], "type": ["all", "hpv16"]}
    )
    others = {"draw": 2, "measure": ["cancer"], "sex": 2, "age": len(study.structure.age_labels)}
    rates = by_type.expand_dims(others).transpose("draw", "time", "type", "measure", "sex", "age")
    np.testing.assert_allclose(series_table(study, rates)["mean"], [50, 20])


def test_labels_and_the_fingerprints_rows_name_the_type(tmp_path):
    study = shares_of_cancer(tmp_path, type="HPV 18, 31")
    assert row_labels(study) == ["cancer, HPV-18/31 as % of all types, female 40-54, 2016"]
    assert list(deciding_rows(study)["type"]) == ["18/31"]


def test_the_papers_likelihood_refuses_a_share_of_all_types():
    row = {"measure": "incidence", "type": 6, "sex": "male", "age": "20-24", "value": 80}
    data = pd.DataFrame([row | {"unit": "% of all types"}])
    types = {"six": {"members": [6]}, "eleven": {"members": [11]}}
    with pytest.raises(hpvjax.InputError, match="'paper' cannot take the unit '% of all types'"):
        hpvjax.load_study("hpv6-11", types=types, data=data)
