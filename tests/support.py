"""What several test modules need."""

import contextlib
import io
import json
import subprocess
import sys
import time
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import tomli_w

import hpvjax
from hpvjax import tables
from hpvjax.cli.main import main
from hpvjax.model.dynamics import Declaration, build_models
from hpvjax.model.parameters import default_values
from hpvjax.model.structure import Structure
from hpvjax.study.files.declarations import built_in
from hpvjax.study.people import People

# Values from an independent implementation: see reference/README.md.
FORWARD = json.loads((Path(__file__).parent / "reference" / "forward.json").read_text())
POSTERIOR = json.loads((Path(__file__).parent / "reference" / "posterior.json").read_text())
DECLARED = Path(__file__).parent / "reference" / "declared"
TRUTH = FORWARD["truth"]["parameters"]
FAULTS = Path(__file__).parent / "faults"
USUAL = Structure()
USUAL_POPULATION = People().in_groups(USUAL)
COMMAND = [sys.executable, "-m", "hpvjax"]


def population_of(age_edges, activity_shares, **structure):
    return People(activity_shares).in_groups(
        Structure(age_edges, len(activity_shares), **structure)
    )


def model_of(parameters, population=USUAL_POPULATION):
    structure = population.structure
    defaults = {k: np.asarray(v) for k, v in default_values(structure).items()}
    values = defaults | {k: jnp.asarray(v) for k, v in parameters.items()}
    values["activity_rates"] = values["activity_rates"][:, None]
    return build_models(
        Declaration(structure, *built_in(structure.seropositivity)), population, [values]
    )[0]


DATED_ROWS = pd.DataFrame(
    [
        ("carriage", "female", "15-24", "2003-2006", None, 10, 8, 12, "%"),
        ("carriage", "male", "15-44", None, None, 5, 4, 6, "%"),
        ("carriage", "female", "15-24", "2009", None, 6, 4.5, 7.5, "%"),
        ("vaccinated", "female", "15-19", "2011-2012", None, 60, 55, 65, "%"),
        ("incidence", "female", "15-24", "2012", "2005-2006", 65, 55, 73, "% fall"),
        ("carriage", "female", "15-24", "2012-2013", None, 3, 2, 4.5, "%"),
    ],
    columns=["measure", "sex", "age", "year", "baseline", "value", "lower", "upper", "unit"],
)
# Forecasts share a compiled program if they have one horizon, and 16 draws or more.
DATED_HORIZON = 2040
DATED_PROGRAMME = {
    "efficacy": "efficacy",
    "month": 7,
    "round": [{"sex": "female", "ages": "15-24", "uptake": "uptake", "first_year": 2007}],
}


def small_dated_study(data=DATED_ROWS, programme=DATED_PROGRAMME, **parameters):
    """Invented rows from before and after a programme whose numbers are estimated."""
    return hpvjax.load_study(
        DECLARED.parent / "small.toml", data=data, programme=programme, parameters=parameters
    )


def read_table(source, measures=None, **options):
    """With the paper's measures, unless others are given."""
    return tables.read_table(source, measures or built_in()[1], **options)


def expected(case):
    return np.array([case["incidence"], case["seroprevalence"]])


def run(*arguments, cwd="."):
    """Run a command in this process, which spares its imports. Return what `run_apart` would."""

    def show(message, category, filename, lineno, file=None, line=None):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))

    words = ["hpvjax", *map(str, arguments)]
    stdout = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    stderr = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    status = 0
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
        mock.patch("sys.argv", words),
        # Ctrl-C stays with pytest, and the command's format for warnings is undone afterwards.
        mock.patch("signal.signal"),
        mock.patch("warnings.formatwarning", warnings.formatwarning),
        warnings.catch_warnings(action="default", category=hpvjax.HpvjaxWarning),
        jax.enable_x64(False),  # as in a new process
    ):
        warnings.showwarning = show
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    printed = [stream.buffer.getvalue().decode() for stream in (stdout, stderr)]
    return subprocess.CompletedProcess(words, status, *printed)


def run_apart(*arguments, **options):
    """Run a command in a new process, for a test of its imports, environment or exit."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=1200, **options
    )


def wait_for_new_checkpoint(folder, process):
    path = folder / "checkpoint.npz"
    before = path.stat().st_mtime_ns if path.exists() else None
    while not path.exists() or path.stat().st_mtime_ns == before:
        assert process.poll() is None, f"it ended before it was stopped: {process.communicate()}"
        time.sleep(0.01)


def assert_meets_reference(fit, name):
    summary = fit.summary()
    for parameter, reference in POSTERIOR[name]["parameters"].items():
        assert abs(summary["mean"][parameter] - reference["mean"]) < 0.15 * reference["sd"], (
            parameter
        )
        assert abs(summary["sd"][parameter] / reference["sd"] - 1) < 0.15, parameter


TYPED = DECLARED.parent / "typed"


def typed_study(folder, **overrides):
    """The typed reference study, without its economics unless they are given."""
    settings = tomllib.loads((TYPED / "study.toml").read_text())
    del settings["economics"]
    settings |= {key: str(TYPED / settings[key]) for key in ("programme", "data", "demography")}
    settings = {key: x for key, x in (settings | overrides).items() if x is not None}
    (folder / "study.toml").write_text(tomli_w.dumps(settings))
    return hpvjax.load_study(folder / "study.toml")
