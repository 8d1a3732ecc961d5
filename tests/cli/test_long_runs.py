import os
import shutil
import signal
import subprocess

import numpy as np
import pytest

import hpvjax
from tests.support import COMMAND, run, wait_for_new_checkpoint

ITERATIONS = 5001
IS_POSIX = os.name == "posix"  # Windows can neither send one process a Ctrl-C nor limit its files


@pytest.mark.end_to_end
def test_a_run_survives_being_killed_interrupted_moved_and_starved(tmp_path):
    folder, study = tmp_path / "run", hpvjax.load_study("hpv6-11")
    start = ["calibrate", "hpv6-11", "--out", str(folder)]
    stops = [(subprocess.Popen.kill, [f"--iterations={ITERATIONS}", "--seed=3"])]
    if IS_POSIX:
        stops.append((lambda process: process.send_signal(signal.SIGINT), ["--resume"]))
    for stop, options in stops:
        with subprocess.Popen(
            [*COMMAND, *start, *options], stderr=subprocess.PIPE, text=True
        ) as process:
            wait_for_new_checkpoint(folder, process)
            with pytest.raises(hpvjax.InputError, match="another process"):
                hpvjax.calibrate(study, out=folder, resume=True)
            stop(process)
            assert "Traceback" not in process.communicate()[1]
            assert (process.returncode == 130) == ("--resume" in options) and process.returncode
    with pytest.raises(hpvjax.InputError, match="unfinished"):
        hpvjax.load_fit(folder)

    if IS_POSIX:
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


@pytest.mark.release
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
