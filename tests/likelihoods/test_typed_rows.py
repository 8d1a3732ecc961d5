"""Rows of some HPV types, and their shares of all types, in the model and the likelihood."""

import json
import tomllib

import jax
import numpy as np
import pytest

import hpvjax
from tests.support import TYPED, typed_study

EXPECTED = json.loads((TYPED / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


def test_the_rows_and_their_likelihoods_match_the_reference(tmp_path):
    # A target needs a free parameter.
    parameters = tomllib.loads((TYPED / "study.toml").read_text())["parameters"]
    study = typed_study(tmp_path, parameters=parameters | {"discrepancy": "uniform(0, 1)"})
    target = hpvjax.target(study, rtol=1e-7)
    found = jax.jit(target.evaluate)(np.array([parameters["discrepancy"]]), target.observed)
    np.testing.assert_allclose(found.rows, EXPECTED["rows"], 1e-4)
    np.testing.assert_allclose(found.log_likelihood, EXPECTED["log_likelihood"], 1e-4)
