import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpvjax
from tests.support import FORWARD, TRUTH, expected, run, run_apart

SETTINGS = [f"--set={name}={value}" for name, value in TRUTH.items()]


@pytest.mark.arviz
def test_calibrate_writes_a_run_folder_and_a_report(tmp_path):
    done = run_apart("calibrate", "hpv6-11", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    folder = tmp_path / "runs" / "hpv6-11"
    header = (folder / "summary.csv").read_text().splitlines()[0]
    assert header == "parameter,mean,sd,low,high,map,ess_bulk,ess_tail,r_hat"
    assert (folder / "fit.csv").read_text().count(",true") == 18
    record = json.loads((folder / "run.json").read_text())
    assert record["format_version"] == 4 and set(record["seconds"]) == {
        "compile",
        "sampling",
        "total",
    }
    page = (folder / "report.html").read_text()
    assert "The chains converged" in page
    assert '18 of 22 rows. Outside: incidence, male <span class="short">15-19</span>' in page
    assert "years of treatment (DWTm, DWTf)" in page and "WIPm at 2" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert len(list(folder.glob("figures/*.svg"))) == page.count("<figure") == 5

    again = run("calibrate", "hpv6-11", cwd=tmp_path)
    assert again.returncode == 2 and "--overwrite" in again.stderr

    draws = hpvjax.load_fit(folder).values()
    watched = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    cached = run_apart("calibrate", "hpv6-11", "--overwrite", cwd=tmp_path, env=watched)
    np.testing.assert_array_equal(hpvjax.load_fit(folder).values(), draws)
    assert re.search(r"\| +jax$", cached.stderr, re.M)
    slow_to_import = "diffrax|blackjax|optax|numpyro|arviz|scipy.stats"
    assert not re.search(rf"\| +({slow_to_import})$", cached.stderr, re.M)


@pytest.mark.end_to_end
def test_a_short_run_the_papers_way_exits_with_3(tmp_path):
    done = run(
        "calibrate", "hpv6", "--solver=kvaerno", "--chains=3", "--iterations=40", "--out", tmp_path
    )
    assert done.returncode == 3, done.stderr
    assert (
        "did not converge" in done.stdout
        and "did not converge" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.slow
def test_simulate_gives_every_year(tmp_path):
    assert run("simulate", "hpv6-11", *SETTINGS, "--years=30", "--out", tmp_path).returncode == 0
    table = pd.read_csv(tmp_path / "observables.csv").query("measure != 'prevalence'")
    assert sorted(set(table["time"])) == list(range(31))
    values = table.query("time == 30")["value"].to_numpy().reshape(2, 2, 9)
    np.testing.assert_allclose(values, expected(FORWARD["truth"]["time_course"]["30"]), rtol=1e-4)
    people = xr.load_dataset(tmp_path / "states.nc")["people"]
    np.testing.assert_allclose(people.sum(set(people.dims) - {"time"}), 10_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calibrate hpv6-1", "Did you mean 'hpv6-11'"),
        ("calibrate hpv6 --chains 0", "chains is 0"),
        ("calibrate hpv6 --solver kverno", "Did you mean 'kvaerno'"),
        ("simulate hpv6", "--equilibrium or --years"),
        ("simulate hpv6 --equilibrium --set TRm=high", "NAME=NUMBER"),
        ("simulate hpv6 --years 5 --solver equilibrium", "cannot give a time course"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(arguments, message, tmp_path):
    done = run(*arguments.split(), "--out", tmp_path / "out")
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_bad_input_ends_the_process_with_2(tmp_path):
    done = run_apart("simulate", "hpv6", cwd=tmp_path)
    assert done.returncode == 2 and "--equilibrium or --years" in done.stderr
    assert "Traceback" not in done.stderr


def test_importing_and_loading_leave_jax_alone():
    script = (
        "import hpvjax, jax; [getattr(hpvjax, name) for name in hpvjax.__all__]\n"
        "hpvjax.load_study('hpv6'); assert not jax.config.jax_enable_x64\n"
        "jax.config.update('jax_num_cpu_devices', 3)  # raises once the backend has started\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
