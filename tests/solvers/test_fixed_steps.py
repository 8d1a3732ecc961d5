"""The explicit steps, the implicit ones and the passage between them, against Kvaerno."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hpvjax.solvers.explicit_steps import sexes_in

import hpvjax
from hpvjax.runtime.batching import in_blocks
from hpvjax.runtime.devices import computing
from tests.support import DATED_ROWS, DECLARED

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")

# Of leaving X, a year. They run from one explicit step in a part, through several, to none.
RATES = np.concatenate([np.arange(1, 22, 0.125), [100, 5000]])


@pytest.fixture(scope="module")
def study():
    """Only women pass through X, at a free rate. Protection wanes, and some get it at an age."""
    flows = {
        "S -> I": "force",
        "I -> X": "female / duration",
        "I -> R": "male / duration",
        "X -> R": "leaving",
        "R -> S": 0.2,
    }
    programme = {
        "efficacy": "efficacy",
        "duration": 9,
        "month": 7,
        "round": [{"sex": "both", "ages": "all", "uptake": "uptake", "first_year": 2007}],
    }
    return hpvjax.load_study(
        DECLARED.parent / "small.toml",
        data=DATED_ROWS,
        programme=programme,
        history={
            "compartments": ["S", "I", "X", "R"],
            "infectious": {"I": 1, "X": 1},
            "flows": flows,
        },
        parameters={"leaving": "lognormal(1, 2)"},
    )


def rows_by_rate(study, **options):
    """Return a function from a batch of rates to the model's values for the data's rows."""
    target = hpvjax.target(study, **options)
    centre = jnp.array([prior.centre for _, prior in study.columns])

    def rows(rate):
        values = centre.at[study.labels.index("leaving")].set(rate)
        return target.evaluate(values, target.observed).rows

    return jax.jit(jax.vmap(rows))


@pytest.fixture(scope="module")
def by_steps(study):
    with computing():
        return rows_by_rate(study)


def test_every_rate_agrees_with_kvaerno_and_no_result_jumps(study, by_steps):
    exact = rows_by_rate(study, solver="kvaerno", rtol=1e-8)(RATES)
    errors = np.asarray(by_steps(RATES) / exact - 1)
    assert np.abs(errors).max() < 2e-3
    # A sudden change of scheme would move the error by their whole difference at once.
    explicit, implicit = errors[np.searchsorted(RATES, [12, 20])]
    in_band = errors[(RATES >= 12) & (RATES <= 20)]
    assert np.abs(np.diff(in_band, axis=0)).max() < 0.2 * np.abs(explicit - implicit).max()


def test_a_member_does_not_depend_on_the_rest_of_its_batch(by_steps):
    together = by_steps(RATES)
    for place in np.searchsorted(RATES, [1, 8, 15, 5000]):
        among_equals = by_steps(np.full_like(RATES, RATES[place]))
        np.testing.assert_allclose(among_equals[place], together[place], rtol=1e-12)


def test_a_failed_member_leaves_the_rest_alone(by_steps):
    rows = by_steps(np.append(np.nan, RATES[1:]))
    assert np.isnan(rows[0]).all()
    np.testing.assert_allclose(rows[1:], by_steps(RATES)[1:], rtol=1e-12)


def test_a_compartment_is_left_out_for_the_sex_that_never_reaches_it(study):
    sexes = [np.array(["male", "female"])[x].tolist() for x in sexes_in(study.history)]
    both = ["male", "female"]
    assert sexes == [both, both, ["female"], both]


def test_blocks_give_each_member_its_own_result():
    sizes = []

    def column_sums(x):
        sizes.append(x.shape[-1])
        return x.sum(axis=0)

    x = np.arange(30.0).reshape(3, 10)
    np.testing.assert_array_equal(in_blocks(column_sums, 10**6)(x), x.sum(axis=0))
    assert sizes == [4]
