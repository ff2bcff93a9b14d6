"""Errors and notices, worded for the command line."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from torchlmb.errors import InfeasibleError, InputError, Notice, SolverError

# Some releases of typer use click and some carry a copy of it, so the class has no one place to import from.
UsageError: Any = typer.BadParameter.__base__

# What ends a command with one line. Anything else is a bug, and keeps its traceback.
MISTAKES = (InputError, InfeasibleError, SolverError, MemoryError, OSError)

# The library's advice names Python arguments.
_FLAGS = (
    (r'decimal="\." or ","', "--decimal . or --decimal ,"),
    (r'columns=\{"(\w+)": NAME\}', r"--column \1=NAME"),
    (r"^columns maps", "--column maps"),
    (r"^decimal must", "--decimal must"),
    (r"^format is|(?<=pass )format=", lambda match: match[0].replace("format", "--case-format").rstrip("=")),
    (
        r"Pass read_network linear_cost=.*\((\d+) in all\).*",
        r"Give --costs FILE, with a row a unit (\1 in all)",
    ),
    (r"give read_tracts a file", "give --tracts a file"),
    (r"give locations, a table", "give --locations, a table"),
    (r"dc_lines=True", "--dc-lines"),
    (r"losses=True (.*); pass flows instead", r"--losses \1"),
    (r"lower generation_min", "lower the units' minimum outputs in the case"),
    (r'\s*on_failure="mask" returns the other scenarios\.', ""),
    (
        # Not inside a file's name, nor a quoted cell.
        r"(?<![\w/\\'.-])(shedding_price|flow_penalty|max_distance_km|top_income|residential_share|household_kwh)"
        r"(?=[ ,]|\.?$)",
        lambda match: "--" + match[1].replace("_", "-"),
    ),
    (r"(?<=\$/MWh) or None", ""),
    # Tables and exports count a case's rows from 1.
    (r"\b(branch) (\d+)(?= \(bus \d+ to )", lambda match: f"{match[1]} row {int(match[2]) + 1}"),
)


def with_flags(message: str) -> str:
    """A message of the library as one line, which names flags where it named arguments."""
    for pattern, flag in _FLAGS:
        message = re.sub(pattern, flag, message)
    return printable(message)


def printable(text: str) -> str:
    """One line with no control characters, which in a user's file could drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", text)


def complain(error: Exception) -> None:
    """Print an error as one line."""
    if isinstance(error, UsageError):
        message = f"{error.format_message()} (see --help)"
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    else:
        message = str(error) or type(error).__name__
    typer.echo(f"error: {with_flags(message)}", err=True)


@contextmanager
def collect_notices() -> Iterator[list[str]]:
    """Gather each `Notice` once, in place of warning of it, so that a failure prints its error alone."""
    notices: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, Notice):
                show(message, category, *place, **more)
            elif (notice := with_flags(str(message))) not in notices:
                notices.append(notice)

        warnings.showwarning = keep
        yield notices


def print_notices(notices: list[str]) -> None:
    """Print the notices under their count."""
    if notices:
        typer.echo(f"\n{len(notices)} notice{'s' * (len(notices) > 1)}:")
    for notice in notices:
        typer.echo(f"- {notice}")
