from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import hpvjax
from hpvjax.report.comparison_page import comparison_page


@pytest.mark.arviz
def test_loo_is_near_plain_importance_sampling_and_ranks_the_better_fit_first(australia):
    groups = australia.groups.copy(deep=True)
    groups["log_likelihood"]["value"] = groups["log_likelihood"]["value"] - 1
    with pytest.warns(hpvjax.HpvjaxWarning, match="Pareto k"):
        table = hpvjax.compare({"worse": replace(australia, groups=groups), "better": australia})
    assert table["run"].tolist() == ["better", "worse"]
    np.testing.assert_allclose(table["elpd_diff"], [0, -22], atol=1e-6)
    assert "better predicts" in comparison_page(table).verdict[0]
    # The order would turn without the unreliable rows.
    assert "No run" in comparison_page(table.assign(reliable_diff=[0, 1])).verdict[0]
    assert -22 < table["reliable_diff"][1] < -11
    terms = australia.groups["log_likelihood"]["value"].to_numpy().reshape(-1, 22)
    plain = np.sum(np.log(len(terms)) - logsumexp(-terms, axis=0))
    assert table["elpd_loo"][0] == pytest.approx(plain, abs=2)


@pytest.mark.parametrize(
    ("other", "cause"), [("hpv6", "data"), ("hpv6-11-flexible", "likelihoods")]
)
@pytest.mark.arviz
def test_unlike_runs_are_refused(australia, other, cause):
    with pytest.raises(hpvjax.InputError, match=f"their {cause} differ"):
        hpvjax.compare([australia, replace(australia, study=hpvjax.load_study(other))])
