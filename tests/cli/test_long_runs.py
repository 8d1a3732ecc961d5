import shutil
import signal
import subprocess

import numpy as np
import pytest

import hpvjax
from tests.support import COMMAND, run, wait_for_new_checkpoint

ITERATIONS = 5001


def test_a_run_survives_being_killed_interrupted_moved_and_starved(tmp_path):
    folder, study = tmp_path / "run", hpvjax.load_study("hpv6-11")
    start = ["calibrate", "hpv6-11", "--out", str(folder)]
    for how, options, status in (
        (signal.SIGKILL, [f"--iterations={ITERATIONS}", "--seed=3"], -signal.SIGKILL),
        (signal.SIGINT, ["--resume"], 130),
    ):
        with subprocess.Popen(
            [*COMMAND, *start, *options], stderr=subprocess.PIPE, text=True
        ) as process:
            wait_for_new_checkpoint(folder, process)
            with pytest.raises(hpvjax.InputError, match="another process"):
                hpvjax.calibrate(study, out=folder, resume=True)
            process.send_signal(how)
            assert "Traceback" not in process.communicate()[1] and process.returncode == status
    with pytest.raises(hpvjax.InputError, match="unfinished"):
        hpvjax.load_fit(folder)

    saved = (folder / "checkpoint.npz").read_bytes()
    # A limit on the size of files fails a write just as a full disk does.
    limited = ["sh", "-c", 'ulimit -f 40; exec "$@"', "sh", *COMMAND, *start, "--resume"]
    starved = subprocess.run(limited, capture_output=True, text=True)
    assert starved.returncode == 2 and "could not be written" in starved.stderr
    assert (folder / "checkpoint.npz").read_bytes() == saved

    moved = shutil.move(folder, tmp_path / "moved")
    assert run("calibrate", moved / "study.toml", "--out", moved, "--resume").returncode in (0, 3)
    whole = hpvjax.calibrate(study, seed=3, iterations=ITERATIONS, progress=False)
    np.testing.assert_array_equal(hpvjax.load_fit(moved).values(), whole.values())


@pytest.mark.slow
def test_reproduce_continues_after_an_interruption(tmp_path):
    command = ["reproduce", "--quick", "--out", str(tmp_path)]
    with subprocess.Popen([*COMMAND, *command]) as process:
        wait_for_new_checkpoint(tmp_path / "hpv11", process)
        process.kill()
    finished = (tmp_path / "hpv6" / "posterior.nc").stat().st_mtime_ns
    done = run(*command)
    assert done.returncode == 3, done.stderr
    assert (tmp_path / "hpv6" / "posterior.nc").stat().st_mtime_ns == finished
    page = (tmp_path / "report.html").read_text()
    assert "The synthetic study (not converged)" in page and "hpv11 (not converged)" not in page
    assert run(*command).returncode == 2
