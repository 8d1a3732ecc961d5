"""Python's callers give NumPy's numbers, arrays, tuples and None, where files have plain values."""

import json

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.errors import check_seed
from hpvjax.storage.checkpoint import pack, unpack
from hpvjax.storage.records import check_same_request, record_as_text
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenarios import Horizon


@pytest.mark.parametrize("many", [tuple, np.array, pd.Series])
def test_a_programme_is_the_same_in_arrays_and_numpy_numbers(many):
    def programme(number, several):
        return load_programme(
            {
                "efficacy": number(1),
                "round": [{"sex": "female", "ages": number(14), "uptake": several([0.2, 0.4])}],
                "screen": [{"pathway": "a", "sex": "f", "ages": several([35, 45]), "coverage": 0}],
                "change": several([{"year": number(3), "set": {"TR": number(1)}}]),
            }
        )

    assert programme(np.int64, many) == programme(int, list)


def test_a_key_that_is_none_is_left_out():
    measure = {"rate": ("I -> G",), "sex": None, "standard": None, "times": None}
    study = hpvjax.load_study("warts", measures={"incidence": measure}, economics="none")
    assert (study.headline.sex, study.headline.standard) == (None, ())
    with pytest.raises(InputError, match="'coverage' is missing"):
        load_programme({"efficacy": 0.9, "entry": [{"sex": "female", "coverage": None}]})


def test_choosing_no_rows_does_not_keep_them_all():
    rows = pd.DataFrame({"sex": "f", "age": ["15-19", "20-24"], "incidence": [4.5, 6.5]})
    data = {"file": rows.assign(country=["Aland", "Bland"]), "where": {"country": []}}
    with pytest.raises(InputError, match=r"where: country: found \[\]"):
        hpvjax.load_study("hpv6-11", data=data)


def test_a_misspelt_column_gets_the_nearest_name():
    with pytest.raises(InputError, match=r"set: 'sexx' is no column of ours. Did .* 'sex'\?$"):
        hpvjax.load_study("hpv6-11", data={"file": "t.csv", "set": {"sexx": "female"}})


def test_years_and_seeds_are_whole_numbers():
    assert repr(Horizon(until=2050.0, start=np.int64(2030))) == repr(Horizon(None, 2050, 2030))
    for years in (10.5, "10", np.nan):
        with pytest.raises(InputError, match=r"--years is .*; expected a whole number"):
            Horizon(years)
    for seed in (1.5, None):
        with pytest.raises(InputError, match=r"The seed is .*; expected a whole number"):
            check_seed(seed)


def test_a_run_can_record_numpy_numbers(tmp_path):
    request = {"seed": np.int64(3), "rtol": np.float32(0.5), "ages": np.array([9, 14])}
    stored = json.loads(record_as_text(request))
    assert stored == {"seed": 3, "rtol": 0.5, "ages": [9, 14]}
    check_same_request(tmp_path, stored, request)
    (tmp_path / "saved.npz").write_bytes(pack({}, request))
    assert unpack(tmp_path / "saved.npz", {})[1].items() >= stored.items()


def test_an_empty_file_gets_one_message(tmp_path, caplog):
    (tmp_path / "empty.csv").touch()
    with pytest.raises(InputError, match="is empty"):
        hpvjax.load_study("hpv6-11", data=tmp_path / "empty.csv")
    assert not caplog.records
