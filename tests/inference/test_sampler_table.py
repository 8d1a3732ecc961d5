import re

import pytest
import typer

import hpvjax
from hpvjax.cli.main import app
from hpvjax.inference.calibration import SAMPLERS, method_for
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.hypercube import Hypercube
from hpvjax.inference.method import Options
from hpvjax.validation.recovery import RECOVERY_SAMPLERS
from tests.support import small_dated_study

STUDY = hpvjax.load_study("hpv6-11")


@pytest.mark.parametrize(
    ("command", "table"),
    [("calibrate", SAMPLERS), ("hindcast", SAMPLERS), ("recover", RECOVERY_SAMPLERS)],
)
def test_the_help_names_the_samplers_of_the_table(command, table):
    parameters = typer.main.get_command(app).commands[command].params
    text = next(x.help for x in parameters if x.name == "sampler")
    assert [x for x in re.findall(r"\w+", text) if x not in ("default", "or")] == list(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nut"}, "Unknown sampler 'nut'. Did you mean 'nuts'"),
        ({"chains": 2.5}, "chains is 2.5; expected a whole number"),
        ({"seed": "1"}, "seed is '1'; expected a whole number"),
        ({"rows_inside": 0}, "--rows-inside is for the sampler lhs, and this is adaptive."),
        ({"sampler": "lhs", "float32": True}, "samplers that have chains, and lhs has none."),
    ],
)
def test_options_that_suit_no_row_are_refused(options, message):
    with pytest.raises(hpvjax.InputError, match=message):
        hpvjax.calibrate(STUDY, progress=False, **options)


def test_a_study_with_a_programme_takes_the_guided_kernels():
    def starting_at_modes(study):
        compiled = CompiledTarget(hpvjax.target(study))
        chains = [name for name in SAMPLERS if name not in ("lhs", "smc")]
        methods = {name: method_for(compiled, Options(sampler=name)) for name in chains}
        return [name for name, method in methods.items() if method.starts_at_modes]

    assert starting_at_modes(STUDY) == []
    assert starting_at_modes(small_dated_study()) == ["adaptive", "nuts", "chees"]


@pytest.mark.parametrize("row", [Hypercube, SAMPLERS["adaptive"]])
def test_a_new_row_is_all_that_a_sampler_needs(row, monkeypatch, tmp_path):
    monkeypatch.setitem(SAMPLERS, "new", row)
    hpvjax.calibrate(STUDY, sampler="new", iterations=1e2, out=tmp_path, progress=False)
    assert hpvjax.load_fit(tmp_path).run["sampler"] == "new"
    table = hpvjax.compare_samplers(STUDY, ["new"], budget=1280, progress=False)
    assert table[["sampler", "evaluations"]].to_numpy().tolist() == [["new", 1280]]
