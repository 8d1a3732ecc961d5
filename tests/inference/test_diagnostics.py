import numpy as np

from hpvjax.inference.diagnostics import Goal, diagnose


def independent(chains=8):
    return np.random.default_rng(0).normal(size=(chains, 1000, 2))


def test_independent_draws_have_converged():
    assert Goal().closeness(independent()) >= 1 and Goal().is_met(diagnose(independent()))


def test_a_chain_that_never_moved_has_not():
    sample = independent(100)
    sample[3] = 0.5
    assert not Goal().is_met(diagnose(sample))
    assert (diagnose(np.ones((4, 1000, 1)))["ess_bulk"] == 0).all()


def test_chains_in_different_places_have_not():
    sample = independent()
    sample[0, :, 1] += 1
    assert diagnose(sample)["r_hat"].gt(1.01).tolist() == [False, True]
