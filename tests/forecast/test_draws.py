"""A forecast's draws, as they are written to a file."""

import numpy as np
import xarray as xr

from hpvjax.forecast.draws import for_a_file
from hpvjax.storage.folders import to_netcdf


def test_a_file_keeps_five_figures_of_float32_and_all_of_float64(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 5, (300, 40, 2))
    values[0, :3, 0] = 0, np.nan, np.inf
    axes = "draw", "year", "type"
    draws = xr.Dataset({"single": (axes, values.astype(np.float32)), "double": (axes, values)})
    (tmp_path / "draws.nc").write_bytes(to_netcdf(for_a_file(draws)))
    found = xr.load_dataset(tmp_path / "draws.nc")
    np.testing.assert_allclose(found["single"], values, rtol=8e-6)
    np.testing.assert_array_equal(found["double"], values)
    np.testing.assert_array_equal(draws["single"], values.astype(np.float32))
