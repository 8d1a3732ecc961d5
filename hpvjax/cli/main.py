"""The `hpvjax` command. Each command imports what it needs, so that `--help` is quick."""

import sys
from typing import Annotated

import typer
from typer import Option

from hpvjax.cli import fitting, predicting, preparing, process

app = typer.Typer(
    help="Calibrate an HPV transmission model to data, and forecast vaccination and screening.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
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
    fitting.recover,
    fitting.samplers,
    fitting.reproduce,
):
    app.command()(command)


def main() -> None:
    process.set_up()
    try:
        app()
    except Exception as error:
        sys.exit(process.explain(error))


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
