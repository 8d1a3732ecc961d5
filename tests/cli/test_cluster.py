"""Two real processes, with one device each, against one process with two."""

import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import numpy as np
import pandas as pd
import pytest

import hpvjax
from tests.support import COMMAND, run, wait_for_new_checkpoint

ITERATIONS = 6000


@contextmanager
def two_processes(*arguments, folders):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = f"--distributed --coordinator=127.0.0.1:{probe.getsockname()[1]} --processes=2"
    with ExitStack() as stack:
        processes = []
        for index, folder in enumerate(folders):
            process = subprocess.Popen(
                [
                    *COMMAND,
                    *map(str, arguments),
                    *cluster.split(),
                    f"--process-id={index}",
                    f"--out={folder}",
                ],
                env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


def finish(processes):
    for process in processes:
        errors = process.communicate(timeout=600)[1]
        assert process.returncode in (0, 3), errors


@pytest.mark.end_to_end
def test_a_cluster_survives_a_kill_and_equals_one_process(tmp_path):
    folder = tmp_path / "run"
    command = ("calibrate", "hpv6-11", f"--iterations={ITERATIONS}", "--chains=31")
    with two_processes(*command, folders=[folder, folder]) as (leader, follower):
        wait_for_new_checkpoint(folder, leader)
        follower.kill()
        errors = leader.communicate(timeout=300)[1]
        assert leader.returncode == 1 and "--resume" in errors and "Traceback" not in errors
    with two_processes(*command, "--resume", folders=[folder, folder]) as processes:
        finish(processes)
    alone = hpvjax.calibrate(
        hpvjax.load_study("hpv6-11"), iterations=ITERATIONS, chains=31, progress=False
    )
    np.testing.assert_allclose(hpvjax.load_fit(folder).values(), alone.values(), rtol=1e-9)


@pytest.mark.release
def test_draws_shard_over_a_cluster_and_only_the_leader_writes(australia, tmp_path):
    folder = tmp_path / "run"
    australia.save(folder)
    written, unused = tmp_path / "leader", tmp_path / "follower"
    with two_processes(
        "vaccinate", folder, "--draws=5", "--years=3", folders=[written, unused]
    ) as processes:
        finish(processes)
    assert not unused.exists()
    forecast = hpvjax.vaccinate(australia, draws=5, years=3, progress=False)
    six_figures = [float(f"{mean:.6g}") for mean in forecast.table["mean"]]  # as the file has
    means = pd.read_csv(written / "forecast.csv")["mean"]
    np.testing.assert_allclose(means, six_figures, rtol=1e-6)


@pytest.mark.release
def test_data_sets_shard_over_a_cluster(tmp_path):
    command = ("recover", "hpv6", "--datasets=3", "--iterations=100")
    with two_processes(*command, folders=[tmp_path / "run"] * 2) as processes:
        finish(processes)
    alone = hpvjax.recover(hpvjax.load_study("hpv6"), datasets=3, iterations=100, progress=False)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "run" / "recovery.csv"), alone.table)


def test_a_wrong_cluster_is_explained():
    done = run("calibrate", "hpv6", "--distributed", "--coordinator=nowhere")
    assert done.returncode == 2 and "expected HOST:PORT" in done.stderr
