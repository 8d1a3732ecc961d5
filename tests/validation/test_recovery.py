import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.inference.joint_prior import JointPrior
from hpvjax.runtime import cache
from hpvjax.validation import recovery, synthetic
from hpvjax.validation.recovery_result import FALSE_ALARMS, coverage_table, score_fit
from tests.support import TRUTH, run

FREE = ("PSCm", "PSCf", "sigma")
SMALL = {"datasets": 60, "iterations": 700, "chains": 8, "progress": False}


@pytest.fixture(scope="module")
def study():
    """Three free parameters, so that a whole calibration check takes seconds."""
    return hpvjax.load_study("hpv6", parameters={k: v for k, v in TRUTH.items() if k not in FREE})


@pytest.mark.release
def test_the_ranks_pass_for_our_sampler(study):
    result = hpvjax.recover(study, **SMALL)
    assert "The ranks pass" in result.verdict()[-1]
    assert result.coverage["coverage"].min() > 0.85 and result.coverage["contraction"].min() > 0.5
    assert len(result.table) == 3 * 60  # converged or not


@pytest.mark.release
def test_the_ranks_fail_without_the_jacobian(monkeypatch):
    """Where the data say little, the Jacobian is all that makes the prior right."""
    fixed = {k: v for k, v in TRUTH.items() if k not in ("DAIm", "PSCm", "sigma")}
    monkeypatch.setattr(JointPrior, "log_jacobian", lambda self, position: 0 * position.sum(-1))
    monkeypatch.setattr(cache, "_SOURCE", "without the Jacobian")
    result = hpvjax.recover(hpvjax.load_study("hpv6", parameters=fixed), **SMALL)
    assert "The ranks fail" in result.verdict()[-1]


@pytest.mark.slow
def test_a_resumed_study_equals_a_whole_one(study, tmp_path, monkeypatch):
    options = {"iterations": 100, "chains": 8, "progress": False, "truth": {"PSCm": 0.3}}
    whole = hpvjax.recover(study, datasets=6, **options)
    assert set(whole.table.query("parameter == 'PSCm'")["truth"]) == {0.3}
    assert whole.verdict()[0].startswith("6 of 6 fits did not converge")
    hpvjax.recover(study, datasets=3, out=tmp_path, **options)
    fitted = []
    monkeypatch.setattr(recovery, "score_fit", lambda *x: fitted.append(1) or score_fit(*x))
    resumed = hpvjax.recover(study, datasets=6, out=tmp_path, resume=True, **options)
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    assert len(fitted) == 3
    with pytest.raises(hpvjax.InputError, match="another seed"):
        hpvjax.recover(study, datasets=6, out=tmp_path, resume=True, seed=1, **options)


@pytest.mark.slow
def test_a_format_1_study_resumes_with_its_finished_fits(tmp_path):
    old = Path(__file__).parents[1] / "runs_of_past_releases" / "format-1-recovery"
    folder = shutil.copytree(old, tmp_path / "run")
    with pytest.raises(hpvjax.InputError, match="study or its data changed"):
        other = hpvjax.load_study("hpv6", parameters={"mean_partner_rate": 0.6})
        hpvjax.recover(other, datasets=2, out=folder, resume=True)
    result = hpvjax.recover(hpvjax.load_study("hpv6"), datasets=2, out=folder, resume=True)
    pd.testing.assert_frame_equal(result.table, pd.read_csv(old / "recovery.csv"))


@pytest.mark.parametrize("call", [hpvjax.calibrate, partial(hpvjax.hindcast, until=2006)])
def test_resuming_without_a_folder_is_refused(study, call):
    with pytest.raises(hpvjax.InputError, match="resume=True needs `out`"):
        call(study, resume=True)


def test_scores_match_a_conjugate_normal_model():
    rng, study = np.random.default_rng(0), hpvjax.load_study("hpv6")
    diagnostics = pd.DataFrame({"ess_bulk": np.ones(14), "r_hat": 1.0})

    def coverage(width):
        scores = []
        for _ in range(400):
            truth = rng.normal(size=14)
            mean = (truth + rng.normal(size=14)) / 2
            draws = rng.normal(mean, width * np.sqrt(0.5), (1000, 14))
            scores.append(score_fit(study, truth, draws, diagnostics).assign(converged=True))
        return coverage_table(study, pd.concat(scores), from_prior=True)

    exact, narrow = coverage(1), coverage(0.5)
    assert exact["coverage"].mean() == pytest.approx(0.95, abs=0.01)
    assert exact["rmse"].mean() == pytest.approx(np.sqrt(0.5), rel=0.03)
    assert narrow["rank_p"].max() < FALSE_ALARMS / 14 < exact["rank_p"].min()


def test_simulated_data_have_one_value_for_each_age_group():
    assert len(synthetic.for_simulation(hpvjax.load_study("hpv6")).data) == 2 * 2 * 9
    assert len(synthetic.for_simulation(hpvjax.load_study("hpv6-11-flexible")).data) == 22
    assert len(synthetic.paper_study().data) == 2 * 2 * 9 * 12


@pytest.mark.release
def test_the_synthetic_study_draws_all_its_figures(tmp_path):
    done = run("recover", "--iterations=24", "--chains=2", "--out", tmp_path)
    assert done.returncode == 3, done.stderr
    drawn = {path.stem for path in tmp_path.glob("figures/*.svg")}
    assert drawn == {"parameters", "trajectories", "fit-30", "fit-120", "history"}
    assert pd.read_csv(tmp_path / "recovery.csv")["truth"].tolist() == list(TRUTH.values())
    assert hpvjax.load_fit(tmp_path / "fit").study.data["value"].min() < 0
