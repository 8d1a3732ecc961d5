"""`make test`, once installed, with an empty cache."""

import tempfile

from benchmarks.commands import in_units
from benchmarks.harness import run_python

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        arguments = ["-m", "pytest", "-n", 2, "--dist", "loadfile"]
        in_units("`make test`", lambda: run_python(arguments, 2, HPVJAX_CACHE_DIR=cache), 200, 1)
