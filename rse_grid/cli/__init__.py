"""The ``rse-grid`` command. Each subcommand has a module, which imports what it needs when it runs."""

import atexit
import gc
from typing import Annotated

import typer

from rse_grid.cli import analyze, compare, dataset, info, listing, replay, run, worst
from rse_grid.cli.output import reporting
from rse_grid.version import __version__

_SWEEP_OBJECTS = 50_000

app = typer.Typer(
    help="Simulate attacks on power grids, name them, and reject them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(listing.command)
app.command("info")(info.command)
app.command("run")(run.command)
app.command("analyze")(analyze.command)
app.command("compare")(compare.command)
app.command("worst")(worst.command)
app.command("dataset")(dataset.command)
app.command("replay")(replay.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"rse-grid {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit: with status 2 on bad input."""
    if arguments is None:
        # Imports make many objects and no garbage. Sweeping those, at the exit too, slows a short run.
        gc.set_threshold(_SWEEP_OBJECTS)
        atexit.register(gc.freeze)
    with reporting():
        app(args=arguments, prog_name="rse-grid")
