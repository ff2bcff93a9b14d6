"""Scenarios from a table or an array, as blocks, and one pass that checks them all before any is solved."""

import hashlib
import mmap
import os
import zlib
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchlmb.errors import InputError, listing
from torchlmb.network.grid import Flags, Floats
from torchlmb.opf.dcopf import DCOPF
from torchlmb.study.sweep.columns import Columns, resolve
from torchlmb.tables.hourly import HEADER_NAMES, check_one_series
from torchlmb.tables.labels import is_label
from torchlmb.tables.stream import read_labels, read_numbers

SEED_SCENARIOS = 256


@dataclass(frozen=True, eq=False)
class Scenarios:
    """S rows of MW. `blocks(size)` yields them as arrays (size, W), of which the last may be shorter."""

    name: str
    count: int
    columns: Columns
    blocks: Callable[[int], Iterator[Floats]]
    notices: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Survey:
    """What a pass over the scenarios found."""

    scenarios: Scenarios
    chunk_size: int
    digest: str
    checksums: Sequence[int]  # one a chunk
    seed: Floats  # a few rows from all through the table, to warm a solver up
    notices: tuple[str, ...]

    def chunks(self) -> Iterator[tuple[int, Floats]]:
        """Each chunk's number and rows, which are still those that `digest` stands for."""
        for chunk, block in enumerate(self.scenarios.blocks(self.chunk_size)):
            if chunk >= len(self.checksums) or zlib.crc32(_canonical(block)) != self.checksums[chunk]:
                raise InputError(f"{self.scenarios.name} changed during the sweep; restore it to resume")
            yield chunk, block


def open_scenarios(
    source: Any, names: Sequence[str | int] | None, opf: DCOPF, decimal: str | None
) -> Scenarios:
    """Scenarios from a file, a DataFrame, or an array whose columns have these `names`."""
    network = opf.network
    if names is not None and isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError("columns names the columns of an array; a table has a header of its own")
    if isinstance(source, str | os.PathLike):
        expect = (*HEADER_NAMES, *network.generators.names)
        titles, labels = read_labels(source, expect=expect)
        columns = resolve(titles, labels, network, str(source))
        stream = read_numbers(source, columns.names, labels=columns.labels, expect=expect, decimal=decimal)
        if ("system", 0) in columns.targets:
            cells = (cells for _, cells in stream.labelled_blocks(4096))
            check_one_series([titles[position] for position in columns.labels], cells, str(source))
        return Scenarios(str(source), stream.rows, columns, stream.blocks, stream.notices + columns.notices)

    header: Any = network.bus_ids if names is None else names
    if isinstance(source, pd.DataFrame):
        header = source.columns
    elif not hasattr(source, "shape"):
        source = _numbers(source)
    if len(source.shape) != 2 or source.shape[1] != len(header) or not source.shape[0]:
        raise InputError(
            f"scenarios must have shape (S, {len(header)}) with S > 0, a row a scenario and a column for "
            f"each {'bus' if names is None else 'name in columns'}, but has {tuple(source.shape)}"
        )
    header = [str(name).strip() for name in header]
    columns = resolve(header, [at for at, name in enumerate(header) if is_label(name)], network, "scenarios")
    blocks = partial(_array_blocks, source, list(columns.positions))
    return Scenarios("scenarios", source.shape[0], columns, blocks, columns.notices)


def survey(scenarios: Scenarios, opf: DCOPF, chunk_size: int) -> Survey:
    """Check, hash and sample the scenarios, so that a bad one stops a long job before it starts."""
    columns = scenarios.columns
    low, high = (limit.numpy()[columns.units] for limit in (opf.generation_min, opf.generation_max))
    width = len(columns.names)
    is_unit = np.arange(width) >= width - len(columns.units)
    is_dead = (
        ~np.isin(np.arange(width), columns.source[opf.network.buses.in_service[columns.buses]]) & ~is_unit
    )

    digest = hashlib.sha256(" ".join(f"{kind} {number}" for kind, number in columns.targets).encode())
    checksums, seed = array("L"), []
    stride = -(-scenarios.count // min(SEED_SCENARIOS, chunk_size))
    below, above = np.zeros((2, len(columns.units)), dtype=np.int64)
    for chunk, block in enumerate(scenarios.blocks(chunk_size)):
        refuse = partial(_refuse, scenarios, block, chunk * chunk_size)
        refuse(~np.isfinite(block), "it must be finite")
        refuse((block < 0) & is_unit, "available generation must not be negative")
        refuse((block != 0) & is_dead, "the bus is out of service, so it can have no demand")
        below += (columns.available(block) < low).sum(0)
        above += (columns.available(block) > high).sum(0)
        digest.update(content := _canonical(block))
        checksums.append(zlib.crc32(content))
        if len(sample := block[-chunk * chunk_size % stride :: stride]):
            seed.append(sample.copy())

    notices = scenarios.notices
    for counts, what in ((below, "below the unit's minimum"), (above, "above the unit's maximum")):
        if counts.any():
            units = listing(np.array(columns.names)[is_unit][counts > 0])
            notices += (f"Availability is {what}, and replaces it, {counts.sum():,} time(s): {units}.",)
    return Survey(scenarios, chunk_size, digest.hexdigest(), checksums, np.concatenate(seed), notices)


def _refuse(scenarios: Scenarios, block: Floats, start: int, wrong: Flags, rule: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{scenarios.name}, scenario {start + row} (counted from 0), column "
            f"{scenarios.columns.names[column]!r} is {block[row, column]:g}: {rule}"
        )


def _canonical(block: Floats) -> bytes:
    # Adding zero turns −0 into 0.
    return (block + 0.0).astype("<f8", copy=False).tobytes()


def _array_blocks(source: Any, positions: list[int], size: int) -> Iterator[Floats]:
    for start in range(0, source.shape[0], size):
        rows = slice(start, start + size)
        if isinstance(source, pd.DataFrame):
            yield _numbers(source.iloc[rows, positions])
        elif isinstance(source, Tensor):
            yield _numbers(source[rows, positions].detach().cpu())
        else:
            yield _numbers(np.asanyarray(source[rows])[:, positions])
            _drop_pages(source)


def _numbers(values: Any) -> Floats:
    try:
        values = np.asanyarray(values)
        if values.dtype.kind not in "fiuO":
            raise TypeError(f"their type is {values.dtype}")
        return np.ascontiguousarray(np.ma.filled(values.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"scenarios must be a file, a DataFrame or an array of MW: {error}") from None


def _drop_pages(source: Any) -> None:
    """The pages of a mapped file count as the process's memory until they are given back."""
    # A copy-on-write map would lose its owner's changes.
    if isinstance(source, np.memmap) and source.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(source, np.ndarray):
            source = source.base
        if isinstance(source, mmap.mmap):
            source.madvise(mmap.MADV_DONTNEED)
