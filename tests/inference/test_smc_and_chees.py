"""The samplers smc and chees, on the paper's calibration."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_t

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.samplers.chains import Runner
from hpvjax.samplers.smc import Tempering
from tests.support import assert_meets_reference

pytestmark = pytest.mark.slow
STUDY = hpvjax.load_study("hpv6-11")


@pytest.mark.release
@pytest.mark.arviz
def test_smc_meets_the_reference_and_its_evidence_is_that_of_importance_sampling(australia):
    fit = hpvjax.calibrate(STUDY, sampler="smc", progress=False)
    assert fit.converged
    assert_meets_reference(fit, "hpv6-11")

    target = hpvjax.target(STUDY)
    positions = target.prior.to_position(australia.values())
    proposal = multivariate_t(positions.mean(axis=0), np.cov(positions.T), df=6, seed=0)
    points = proposal.rvs(200_000)
    log_weights = CompiledTarget(target).densities(points, target.observed) - proposal.logpdf(
        points
    )
    wanted = logsumexp(np.nan_to_num(log_weights, nan=-np.inf)) - np.log(len(points))
    assert abs(fit.log_evidence - wanted) < 0.1 and 0 < fit.log_evidence_se < 0.1
    assert australia.log_evidence is None and "log evidence" in repr(fit)
    table = hpvjax.compare({"smc": fit, "adaptive": australia}).set_index("run")
    assert table["log_evidence"].dropna().to_dict() == {"smc": fit.log_evidence}


def test_chees_meets_the_reference():
    fit = hpvjax.calibrate(STUDY, sampler="chees", progress=False)
    assert fit.converged
    assert_meets_reference(fit, "hpv6-11")


@pytest.mark.parametrize(("sampler", "advancing"), [("smc", Tempering), ("chees", Runner)])
def test_an_interrupted_run_resumes_exactly(sampler, advancing, tmp_path, monkeypatch):
    options = {"sampler": sampler, "iterations": 64, "progress": False}
    whole = hpvjax.calibrate(STUDY, **options)
    advance = advancing.advance
    calls = iter(range(2))

    def until_interrupted(*arguments):
        next(calls)
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(advancing, "advance", until_interrupted)
        hpvjax.calibrate(STUDY, out=tmp_path, **options)
    assert (tmp_path / "checkpoint.npz").exists()
    resumed = hpvjax.calibrate(STUDY, out=tmp_path, resume=True, progress=False)
    np.testing.assert_array_equal(resumed.values(), whole.values())
    assert not resumed.converged and hpvjax.write_report(resumed, tmp_path).exists()


@pytest.mark.parametrize("sampler", ["smc", "chees"])
@pytest.mark.release
def test_recovery_studies_take_them(sampler):
    result = hpvjax.recover(STUDY, datasets=2, sampler=sampler, iterations=64, progress=False)
    assert result.table["dataset"].value_counts().tolist() == [14, 14]
    assert result.table["covered"].mean() > 0.5
