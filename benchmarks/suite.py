"""`make test`, once installed, with an empty cache."""

import tempfile

from benchmarks.commands import time_of_unit
from benchmarks.harness import Row, run_python

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        done = run_python(
            ["-m", "pytest", "-n", 2, "--dist", "loadfile"], 2, HPVJAX_CACHE_DIR=cache
        )
    unit = time_of_unit()
    units = done.seconds / unit
    against = f"the unit: {unit:.2f} s"
    Row("`make test`", str(done), against, f"{units:.0f} units", "200 units", units <= 200).emit()
