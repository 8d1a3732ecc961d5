import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.end_to_end
def test_the_wheel_runs_the_main_job_in_a_clean_environment(tmp_path):
    def call(*command):
        clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    uv = shutil.which("uv")  # it installs in seconds where pip takes minutes
    installer = "uv" if uv else "pip"
    call(sys.executable, "-m", "build", "--installer", installer, "--outdir", "dist", ROOT)
    (wheel,) = tmp_path.glob("dist/*.whl")
    assert "hpvjax/py.typed" in zipfile.ZipFile(wheel).namelist()
    call(sys.executable, "-m", "venv", "clean")
    scripts = sysconfig.get_path("scripts", "venv", {"base": tmp_path / "clean"})
    if uv:
        call(uv, "pip", "install", "--python", "clean", wheel)
    else:
        call(shutil.which("pip", path=scripts), "install", wheel)
    command = shutil.which("hpvjax", path=scripts)
    assert "The chains converged" in call(command, "calibrate", "hpv6-11")
    assert "us-girls-90" in call(command, "describe")
