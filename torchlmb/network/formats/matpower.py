"""MATPOWER case files.

powerio is given only the tables that the file writes out. Given the whole file it would pass over most
other statements, some without a word, so `script` applies those.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from torchlmb.errors import InputError
from torchlmb.network.columns import Columns
from torchlmb.network.elements import Floats
from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import parse, tables_of
from torchlmb.network.formats.expressions import Unsupported, evaluate
from torchlmb.network.formats.mpc import from_struct
from torchlmb.network.formats.script import NUMBERS, run
from torchlmb.network.formats.statements import Statement, split_statements
from torchlmb.network.tables import HEADERS

_HEADERS = {table: names.split() for table, names in HEADERS.items()}
_HEADERS["gencost"] = ["MODEL", "STARTUP", "SHUTDOWN", "NCOST"]
# powerio takes the integer part of these, and a type or status that it does not know for a common one.
_CODES = {"BUS_I", "BUS_TYPE", "BUS_AREA", "GEN_BUS", "GEN_STATUS", "F_BUS", "T_BUS", "BR_STATUS"}
_CODES |= {"MODEL", "NCOST"}
_NOT_A_NUMERAL = re.compile(r"[^-+.0-9eE\s]")


def read_matpower(text: str, path: Path) -> Case:
    """The case that running the file would return."""
    source = str(path)
    struct, statements = _body(list(split_statements(text, source)), source)
    written = _written_tables(statements, struct)
    parsed = _parse({table: rows for table, (_, rows) in written.items()}, path)
    workspace = run(statements, struct, {at: (t, parsed[t]) for t, (at, _) in written.items()}, source)
    if workspace.texts.get("version", ["2"]) != ["2"]:
        raise _old_version(source)
    keys = dict.fromkeys([*workspace.fields, *NUMBERS])
    # A field whose value could not be worked out is still there, to be named.
    fields = {key: workspace.variables.get(f"{struct}.{key}") for key in keys}
    return from_struct(fields | workspace.texts, struct, source)


def _old_version(source: str) -> InputError:
    return InputError(f"{source} is not in version 2 of MATPOWER's case format: convert it with savecase")


def _body(statements: list[Statement], source: str) -> tuple[str, list[Statement]]:
    """The name of the variable that holds the case, and the statements after the function line."""
    if not statements or not re.match(r"function\b", statements[0].code):
        return "mpc", statements
    outputs = re.findall(r"\w+", statements[0].code.rpartition("=")[0])[1:]
    if len(outputs) > 1:
        raise _old_version(source)
    return outputs[0] if outputs else "mpc", statements[1:]


def _written_tables(statements: list[Statement], struct: str) -> dict[str, tuple[int, list[str]]]:
    """The position and rows of each table's first statement, where that simply writes the table out."""
    start = re.compile(rf"{struct}\.({'|'.join(_HEADERS)})\b(\s*=\s*\[([^][]*)\]$)?")
    written, seen = {}, set()
    for position, statement in enumerate(statements):
        if (found := start.match(statement.code)) and found[1] not in seen:
            seen.add(found[1])
            if found[2]:
                rows = found[3].replace(",", " ").replace(";", "\n").split("\n")
                written[found[1]] = (position, [row for row in rows if row.strip()])
    return written


def _parse(written: dict[str, list[str]], path: Path) -> dict[str, Floats]:
    missing = [table for table in ("bus", "gen", "branch") if table not in written]
    if missing:
        raise InputError(f"{path} is not a whole MATPOWER case: it has no table `mpc.{missing[0]} = [ … ];`")
    text = "mpc.version = '2';\nmpc.baseMVA = 100;\n"  # the tables do not depend on the base
    codes, shapes = {}, {}
    for table, rows in written.items():
        if not rows and table in ("bus", "gen"):
            raise InputError(f"{path}: the {table} table is empty")
        numerals, codes[table], shapes[table] = _screen(table, rows, f"{path}: {table} row")
        if rows or table == "branch":
            text += f"mpc.{table} = [\n" + "".join(f"{row};\n" for row in numerals) + "];\n"
    _check_codes(codes)
    ppc = tables_of(parse(text.encode(), "matpower", path).value)
    tables = {}
    for table, (height, width) in shapes.items():
        # Later statements expect the file's shape. What powerio drops (results, reactive costs) is unknown.
        tables[table] = np.full((height, width), np.nan)
        kept = ppc[table][:height, :width]
        tables[table][: len(kept), : kept.shape[1]] = kept
        for name, column in codes[table].values.items():
            tables[table][:, _HEADERS[table].index(name)] = column
    return tables


def _screen(table: str, rows: list[str], place: str) -> tuple[list[str], Columns, tuple[int, int]]:
    """A table's rows as plain numerals, its columns of ids and codes, and its shape.

    powerio accepts a row with a value too many, which puts every later value in the wrong column.
    """
    header = _HEADERS[table]
    widths = [len(row.split()) for row in rows]
    usual = Counter(widths).most_common(1)[0][0] if rows else len(header)
    Columns({"found": np.array(widths, dtype=float)}, place).refuse(
        np.not_equal(widths, usual), f"it has {{found}} values where most rows have {usual}"
    )
    no_angles = table == "branch" and usual == header.index("ANGMIN")
    if usual < len(header) and not no_angles:
        raise InputError(f"{place}s have {usual} values; they need {len(header)}")
    numerals = [
        (_numerals(row, f"{place} {number}") if _NOT_A_NUMERAL.search(row) else row) + " 0 0" * no_angles
        for number, row in enumerate(rows, 1)
    ]
    wanted = {name: column for column, name in enumerate(header) if name in _CODES}
    try:
        values = np.loadtxt(numerals, usecols=list(wanted.values()), ndmin=2) if rows else np.zeros((0, 3))
    except ValueError:
        numerals = [_numerals(row, f"{place} {number}") for number, row in enumerate(numerals, 1)]
        values = np.loadtxt(numerals, usecols=list(wanted.values()), ndmin=2)
    return numerals, Columns(dict(zip(wanted, values.T, strict=False)), place), (len(rows), usual)


def _numerals(row: str, place: str) -> str:
    """A row with its arithmetic, such as 12/sqrt(3), worked out."""
    entries = row.split()
    for column, entry in enumerate(entries):
        try:
            value = float(entry)
        except ValueError:
            try:
                value = evaluate(entry, {}).item()
            except (Unsupported, ValueError):
                raise InputError(f"{place}, column {column + 1}: `{entry[:40]}` is not a number") from None
        entries[column] = repr(float(value))
    return " ".join(entries)


def _check_codes(codes: dict[str, Columns]) -> None:
    """Find the faults that powerio would refuse without naming their row."""
    ids = codes["bus"].ids("BUS_I")
    codes["bus"].refuse(ids < 0, "BUS_I is {BUS_I}; it cannot be negative")
    for columns in codes.values():
        for name in columns.values:
            if name.endswith("_BUS"):
                columns.positions(name, ids)
            else:
                columns.finite(name)
