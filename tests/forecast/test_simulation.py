import numpy as np
import pytest

import hpvjax
from tests.support import FORWARD, TRUTH, expected

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


def both_solvers(parameters, **model):
    study = hpvjax.load_study("hpv6", model=model, parameters=TRUTH | parameters)
    direct = hpvjax.simulate(study).observables["value"]
    integrated = hpvjax.simulate(study, years=400).observables.query("time == 400")["value"]
    assert direct.min() > 0
    np.testing.assert_allclose(integrated, direct, rtol=1e-5)
    return direct.to_numpy().reshape(3, 2, -1)[:2]


@pytest.mark.parametrize("case", ["waning_by_age", "unequal_sexes"])
@pytest.mark.slow
def test_variants_match_the_reference(case):
    rates = both_solvers(FORWARD[case]["parameters"])
    np.testing.assert_allclose(rates, expected(FORWARD[case]["equilibrium"]), rtol=1e-6)


@pytest.mark.slow
def test_persistent_antibodies_match_the_reference():
    case = FORWARD["waning"]["equilibrium"]
    rates = both_solvers(FORWARD["waning"]["parameters"], seropositivity="persistent")
    np.testing.assert_allclose(
        rates, [case["incidence"], case["persistent_seroprevalence"]], rtol=1e-6
    )


@pytest.mark.slow
def test_the_solvers_agree_with_every_option_at_once():
    parameters = {
        "age_rates": [1, 6, 3, 1],
        "activity_rates": [1, 8, 60],
        "unlike_age": 0.3,
        "unlike_activity": 0.2,
        "age_preference_f": np.random.default_rng(0).dirichlet(np.ones(4), 4),
        "age_factor_f": [2, 1, 1, 0.5],
        "TRm": [0.9, 0.7, 0.5],
        "DIf": [2, 4, 6, 8],
    }
    model = {"age_edges": [12, 18, 25, 45, 70], "activity_shares": [0.7, 0.25, 0.05], "age_gap": -1}
    assert both_solvers(parameters, **model).shape == (2, 2, 4)


def test_a_value_may_leave_the_prior_but_not_the_possible():
    study = hpvjax.load_study("hpv6")
    assert hpvjax.simulate(study, {"WIPm": 0.01, "WIPf": 0.01}).observables["value"].max() == 0
    with pytest.raises(hpvjax.InputError, match=r"TRm: found 1\.5"):
        hpvjax.simulate(study, {"TRm": 1.5})
