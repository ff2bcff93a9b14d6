"""Long tables of numbers, read in blocks in memory that does not grow with the file."""

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from torchlmb.errors import InputError, listing
from torchlmb.tables import notation
from torchlmb.tables.labels import is_label, summary_rows
from torchlmb.tables.layout import Layout, detect
from torchlmb.tables.records import MAX_LINE, Record, text_records, trim
from torchlmb.tables.table import Floats, check_decimal, no_rows
from torchlmb.tables.text import FilePath, as_path, open_text

MAX_BYTES = 200_000_000_000

_PIECE_CHARACTERS = 1 << 21
_PIECE_CELLS = 1 << 16
_SAMPLE_ROWS = 100


Texts = NDArray[np.object_]
Rows = tuple[Floats, Texts]  # (B, C) numbers and (B, L) labels


@dataclass(frozen=True, eq=False)
class NumberStream:
    """C columns of a table, in which every cell has been checked to be a finite number, and L of labels."""

    columns: tuple[str, ...]
    rows: int
    notices: tuple[str, ...]
    layout: Layout
    positions: tuple[int, ...]
    decimal: str | None
    labels: tuple[int, ...] = ()

    def blocks(self, size: int, *, start: int = 0) -> Iterator[Floats]:
        """(size, C) arrays of the rows from index `start` on. The last one may be shorter."""
        return (numbers for numbers, _ in self.labelled_blocks(size, start=start))

    def labelled_blocks(self, size: int, *, start: int = 0) -> Iterator[Rows]:
        """As `blocks`, each with its (size, L) labels."""
        if size < 1 or start < 0:
            raise InputError(f"size must be positive and start not negative, got {size} and {start}")
        held: list[Rows] = []
        count = seen = 0
        for numbers, labels in _Parser(self.layout, self.positions, self.labels, self.decimal).pieces():
            first, seen = max(start - seen, 0), seen + len(numbers)
            while first < len(numbers):
                last = min(first + size - count, len(numbers))
                held.append((numbers[first:last], labels[first:last]))
                count, first = count + last - first, last
                if count == size:
                    yield _joined(held)
                    held, count = [], 0
        if seen != self.rows:
            raise InputError(f"{self.layout.path} changed while it was read: {self.rows} rows became {seen}")
        if count:
            yield _joined(held)


def _joined(pieces: list[Rows]) -> Rows:
    numbers, labels = zip(*pieces, strict=True)
    return np.concatenate(numbers), np.concatenate(labels)


def read_header(path: FilePath, *, expect: Collection[str] = ()) -> tuple[str, ...]:
    """The column names of a table, from its first rows alone. `expect` is as for `read_table`."""
    return detect(as_path(path), expect, MAX_BYTES).header


def read_labels(path: FilePath, *, expect: Collection[str] = ()) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """As `read_header`, with the positions of the columns that look like labels."""
    layout = detect(as_path(path), expect, MAX_BYTES)
    sample = list(
        islice(layout.data(layout.records(), []), 1 + min(_SAMPLE_ROWS, _PIECE_CELLS // len(layout.header)))
    )
    # A table saved with its index has no name over the first column.
    return layout.header, tuple(
        position
        for position, name in enumerate(layout.header)
        if (is_label(name, [cells[position] for _, cells in sample]) if name else position == 0)
    )


def read_numbers(
    path: FilePath,
    columns: Sequence[str] | None = None,
    *,
    labels: Sequence[int] = (),
    expect: Collection[str] = (),
    decimal: str | None = None,
) -> NumberStream:
    """Check and count the rows of `columns`: names from `read_header`, by default all that are not empty.

    `labels` are the positions of columns to keep as text. A row that one of them calls a total is left out.
    This reads the file once, so that a bad cell near its end stops a long job before it starts.
    """
    check_decimal(decimal)
    layout = detect(as_path(path), expect, MAX_BYTES)
    names = tuple(filter(None, layout.header) if columns is None else columns)
    places: dict[str, list[int]] = {}
    for position, name in enumerate(layout.header):
        places.setdefault(name, []).append(position)
    for name in names:
        if len(places.get(name, ())) != 1:
            cause = "more than one column" if name in places else "no column"
            where = layout.where(layout.header_row)
            raise InputError(f"{where}: {cause} {name!r}; the header has {listing(layout.header)}")
    if not names:
        raise InputError(f"{path}: no columns were asked for")
    positions = tuple(places[name][0] for name in names)
    for position in positions:
        layout.check_unit(position)
    parser = _Parser(layout, positions, tuple(labels), decimal)
    rows, total, last = 0, np.zeros(len(positions)), np.zeros(len(positions))
    unlabelled = False
    for numbers, texts in parser.pieces():
        if len(numbers):
            unlabelled = bool(labels) and not any(texts[-1])
            with np.errstate(over="ignore", invalid="ignore"):
                rows, total, last = rows + len(numbers), total + numbers.sum(axis=0), numbers[-1]
    if not rows:
        raise no_rows(layout)
    notices = layout.notices(parser.notes)
    if parser.summaries:
        left_out = listing(f"row {row} ({label[:40]!r})" for row, label in parser.summaries)
        notices += (f"{layout.path.name}: rows that sum up others were left out: {left_out}.",)
    # Among a few rows this happens by chance: 10, 20, 30.
    if rows > (2 if unlabelled else 4) and last.any() and np.allclose(total / 2, last, rtol=1e-4, atol=0):
        notices += (
            f"{layout.path.name}: the last row is the sum of the others; if it is a total, remove it.",
        )
    if columns is None and "" in places:
        unnamed = listing(position + 1 for position in places[""])
        notices += (f"{layout.path.name}: column {unnamed} has no name and was not read.",)
    return NumberStream(names, rows, notices, layout, positions, parser.mark, tuple(labels))


class _Parser:
    """One pass over a file. Arrow takes each piece of plain numbers; any other goes cell by cell."""

    def __init__(
        self, layout: Layout, positions: tuple[int, ...], labels: tuple[int, ...], mark: str | None
    ) -> None:
        self.layout = layout
        self.positions = positions
        self.mark = mark  # None until a number has a point or a comma in it
        self.labels = labels
        self.notes: list[int] = []
        self.summaries: list[tuple[int, str]] = []

    def pieces(self) -> Iterator[Rows]:
        layout = self.layout
        if layout.kind != "text":
            records = layout.records()
            while batch := list(islice(records, 1 + _PIECE_CELLS // len(layout.header))):
                yield self._by_cell(batch)
            return
        row = layout.header_row + 1
        with open_text(layout.path, limit=layout.limit) as file:
            lines = layout.skip_header(file)
            # The first piece is read cell by cell to find the decimal mark, so it is kept short.
            size = _PIECE_CHARACTERS // 16
            while text := _whole_rows(file.read(size), lines):
                size = _PIECE_CHARACTERS
                values = self._by_arrow(text)
                if values is None or '"' in text:
                    batch = list(text_records(io.StringIO(text), layout.separator, layout.path, first=row))
                    row += len(batch)
                else:
                    row += text.count("\n")
                yield self._by_cell(batch) if values is None else values

    def _by_arrow(self, text: str) -> Rows | None:
        import pyarrow as pa  # slow to import, and only sweeps need it
        from pyarrow import csv

        layout = self.layout
        if text.startswith("# ") or "\n# " in text:
            return None
        # Rows may all end in a separator that the header lacks; those cells must then be empty.
        first = text.lstrip("\n").partition("\n")[0]
        trailing = first.endswith(layout.separator) and first.count(layout.separator) == len(layout.header)
        names = [str(position) for position in range(len(layout.header) + trailing)]
        types = {names[position]: pa.float64() for position in self.positions}
        types |= {names[position]: pa.string() for position in self.labels}
        if trailing:
            types[names[-1]] = pa.null()
        try:
            table = csv.read_csv(
                pa.py_buffer(text.encode()),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(text) + 1),
                csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    decimal_point=self.mark or "\x01",  # with no mark yet, only whole numbers pass
                ),
            )
        except pa.ArrowInvalid:
            return None
        values = np.column_stack([table[names[position]].to_numpy() for position in self.positions])
        header = [notation.number(layout.header[position], ".") for position in self.positions]
        repeats_header = None not in header and (values == header).all(axis=1).any()
        if repeats_header or not np.isfinite(values).all():
            return None
        labels = np.empty((len(values), len(self.labels)), dtype=object)
        for column, position in enumerate(self.labels):
            coded = table[names[position]].combine_chunks().dictionary_encode()
            cells = [trim(cell) for cell in coded.dictionary.to_pylist()]
            # Arrow does not see a quote that follows a space.
            if summary_rows(layout.header[position], cells) or '"' in "".join(cells):
                return None
            labels[:, column] = np.array(cells, dtype=object)[coded.indices.to_numpy()]
        return values, labels

    def _by_cell(self, batch: list[Record]) -> Rows:
        records = list(self.layout.data(batch, self.notes))
        for position in self.labels:
            found = summary_rows(self.layout.header[position], [record[position] for _, record in records])
            self.summaries += [(records[index][0], records[index][1][position]) for index in found]
            for index in reversed(found):
                del records[index]
        labels = np.array([[str(record[at]) for at in self.labels] for _, record in records], dtype=object)
        cells = [record[position] for _, record in records for position in self.positions]

        def error(index: int, cause: str) -> InputError:
            row, column = divmod(index, len(self.positions))
            return InputError(f"{self.layout.where(records[row][0], self.positions[column])}: " + cause)

        if self.mark is None and (shown := notation.evidence(cells)):
            self.mark = min(shown.keys() - {"?"}, key=shown.__getitem__, default=None)
            self.mark = self.mark or notation.infer_mark(cells[shown["?"]], (), self.layout.separator, "any")
            if self.mark is None:
                raise error(shown["?"], notation.ambiguity(cells[shown["?"]]))
        mark = self.mark or "."
        values = [notation.number(cell, mark) for cell in cells]
        if None in values:
            index = values.index(None)
            raise error(index, notation.complaint(cells[index], mark))
        numbers = np.array(values, dtype=np.float64).reshape(len(records), len(self.positions))
        return numbers, labels.reshape(len(records), len(self.labels))


def _whole_rows(text: str, lines: Iterator[str]) -> str:
    """Carry a piece of text on to the end of a line that is not inside quotes."""
    parts = [text]
    quotes, size = text.count('"'), 0
    for line in lines:
        parts.append(line)
        quotes += line.count('"')
        size += len(line)
        if quotes % 2 == 0 or size > MAX_LINE:
            break
    return "".join(parts)
