"""The command line. Each command has a file of its own."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from torchlmb.cli import demo, export, run, sweep
from torchlmb.cli.messages import MISTAKES, UsageError, complain
from torchlmb.version import __version__

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(demo.demo)
app.command()(run.run)
app.command()(export.export)
app.command()(sweep.sweep)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Energy burden and locational marginal burden (LMB) from a grid case and household incomes."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"torchlmb {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 1 if it failed, and 2 if the command line is malformed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A bus's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="replace")
    try:
        return app(arguments, prog_name="torchlmb", standalone_mode=False) or 0
    except UsageError as error:
        complain(error)
        return 2
    except MISTAKES as error:
        complain(error)
        return 1
    except typer.Abort:
        return 130
