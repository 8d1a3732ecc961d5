"""The `hpvjax` command."""

import sys
from typing import Annotated

import typer
from typer import Option

from hpvjax.cli import fitting, predicting, preparing, process, research
from hpvjax.cli.output import BAD_INPUT, report_fault
from hpvjax.errors import InputError

app = typer.Typer(
    help="Calibrate an HPV transmission model to data, and forecast vaccination and screening.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    """Run the command. Bad input gets a message, and only a fault of ours gets a traceback."""
    process.show_warnings_plainly()
    process.collect_garbage_rarely()
    process.reuse_freed_memory()
    process.stop_at_once_on_interrupt()
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except Exception:
        sys.exit(report_fault())


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hpvjax {version('hpvjax')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


for command in (
    preparing.init,
    preparing.describe,
    preparing.data,
    fitting.calibrate,
    fitting.compare,
    fitting.hindcast,
    predicting.simulate,
    predicting.vaccinate,
    predicting.optimise,
    predicting.sensitivity,
    research.recover,
    research.samplers,
    research.reproduce,
):
    app.command()(command)
