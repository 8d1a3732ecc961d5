"""`ode` and `forecast_fn`, by their public names."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpvjax
from hpvjax.study.files.loading import with_parameters
from tests.support import DATED_HORIZON, FORWARD, TRUTH, expected, small_dated_study, typed_study


def test_diffrax_solves_the_vector_field_to_the_reference():
    model = hpvjax.ode(hpvjax.load_study("hpv6"), TRUTH)
    assert model.y0.size == 360 and list(model.axes) == ["compartment", "sex", "activity", "age"]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(model.vector_field),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=0.01,
        y0=model.y0,
        args=model.args,
        saveat=diffrax.SaveAt(ts=[5, 10]),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-11),
    )
    found = model.observe(solution.ys)
    for place, year in enumerate(("5", "10")):
        wanted = expected(FORWARD["truth"]["time_course"][year])
        np.testing.assert_allclose(
            [found[x][place] for x in ("incidence", "seroprevalence")], wanted, 1e-5
        )


def test_each_group_of_types_has_a_state_that_keeps_its_people(tmp_path):
    model = hpvjax.ode(typed_study(tmp_path))
    assert model.y0.shape == tuple(map(len, model.axes.values())) and len(model.axes["type"]) == 3
    slope = jax.jit(model.vector_field)(0, model.y0, model.args)
    assert abs(slope).max() > 0 and abs(slope.sum(axis=1)).max() < 1e-12


def test_a_mistaken_name_or_shape_is_explained():
    study = hpvjax.load_study("hpv6")
    for values, message in (
        ({"TRn": 1}, "Did you mean"),
        ({"TRm": [1, 2]}, "shape"),
        ([1], "by name"),
        (np.ones(3), "no row of Fit.values"),
        (-np.ones(len(study.labels)), "outside its .* Target.constrain"),
    ):
        with pytest.raises(hpvjax.InputError, match=message):
            hpvjax.ode(study, values)


def test_a_fits_own_values_are_taken_in_each_of_their_forms():
    study = hpvjax.load_study("hpv6-11-flexible")
    row = study.draw_from_prior(np.random.default_rng(0), 1)[0]
    named = study.name_values(row)
    assert len(named) < len(row)  # some have a value for each age
    draw = xr.Dataset({k: ([f"{k}_axis"] * x.ndim, x) for k, x in named.items()})
    wanted = jax.tree.leaves(hpvjax.ode(study, named).args)
    for values in (row, pd.Series(row, study.labels), draw):
        jax.tree.map(
            np.testing.assert_array_equal, jax.tree.leaves(hpvjax.ode(study, values).args), wanted
        )


def test_a_forecast_takes_a_fit_and_several_rows_of_its_values(australia):
    forecast = hpvjax.forecast_fn(australia, "girls", years=5)
    assert jax.eval_shape(forecast, australia.values(3))["incidence"].shape == (3, 5, 2, 9)


@pytest.mark.release
def test_a_forecast_is_the_commands_and_has_a_gradient_by_a_share():
    study = small_dated_study()
    boys = {"adds": True, "entry": [{"sex": "male", "coverage": "boys", "first_year": 2020}]}
    # A gradient is that of the exact yearly force, so differences need it solved more tightly.
    options = {"until": DATED_HORIZON, "rtol": 1e-8}
    forecast = hpvjax.forecast_fn(study, boys, **options)
    assert forecast.years[[0, -1]].tolist() == [2007, DATED_HORIZON]
    last = jax.jit(
        jax.vmap(jax.value_and_grad(lambda x: forecast({"boys": x})["incidence"][-1, 0, 0]))
    )
    values, gradients = map(np.array, last(0.3 + np.array([0, 1e-4, -1e-4])))
    assert gradients[0] == pytest.approx((values[1] - values[2]) / 2e-4, rel=1e-5)

    boys["entry"][0]["coverage"] = 0.3
    fixed = with_parameters(study, {name: prior.centre for name, prior in study.priors.items()})
    table = hpvjax.vaccinate(fixed, boys, by_age=True, progress=False, **options).table
    rows = table.query(f"programme == 'programme' and year == {DATED_HORIZON} and age == '15'")
    assert values[0] == pytest.approx(rows.query("measure == 'incidence'")["mean"].iloc[0])
