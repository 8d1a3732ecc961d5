"""A parameter may have the name of an axis or a column of the results."""

import numpy as np
import pytest

import hpvjax
from hpvjax.inference.arviz_versions import loo

AXES = ["chain", "draw", "activity", "shape_knot"]
OTHERS = [
    "draw_",
    "prior",
    "summary",
    "row",
    "sample",
    "parameter",
    "value",
    "mean",
    "lp",
    "R0",
    "time",
    "sex",
    "NA",
]


def test_only_an_axis_that_the_fit_has_changes_a_name():
    parameters = {"activity": "beta(2, 2)", "draw": 1, "TR": {"formula": "activity * draw"}}
    assert (
        hpvjax.load_study("hpv6-11", parameters=parameters).stored_names["activity"] == "activity"
    )


def test_a_fit_keeps_the_draws_of_each_name_apart(tmp_path):
    names = [*AXES, *OTHERS, "shape"]
    parameters = dict.fromkeys(names, "uniform(0.6, 1)") | {
        "activity": {"prior": "uniform(0.6, 1)", "by": "activity"},
        "shape": {"prior": "uniform(0.6, 1)", "knots": [20, 40]},
        "TR": {"formula": f"({' + '.join(names)}) / {len(names)}"},
    }
    with pytest.warns(hpvjax.HpvjaxWarning, match="also an axis") as caught:
        study = hpvjax.load_study("hpv6-11", parameters=parameters)
    assert len(caught) == len(AXES)

    target = hpvjax.target(study)
    values = study.draw_from_prior(np.random.default_rng(0), 200)
    positions = np.asarray(target.unconstrain(study.name_values(values)))
    hpvjax.fit_from_draws(target, positions.reshape(2, 100, -1)).save(tmp_path / "run")

    fit = hpvjax.load_fit(tmp_path / "run")
    np.testing.assert_allclose(fit.values(), values)
    posterior = fit.group("posterior")
    for name, stored in {"draw": "draw__", "draw_": "draw_", "chain": "chain_"}.items():
        np.testing.assert_allclose(np.ravel(posterior[stored]), study.name_values(values)[name])
    np.testing.assert_allclose(target.unconstrain(dict(posterior)).reshape(200, -1), positions)
    assert len(loo(fit.groups)[0]) == len(study.data)
