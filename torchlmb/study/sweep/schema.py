"""The arrays of a store, and their encoding as the files of a Zarr group."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from torchlmb.errors import silenced
from torchlmb.network.grid import Ints

ROOT = "zarr.json"

Files = dict[str, bytes]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    description: str
    units: str | None = None


@dataclass(frozen=True, eq=False)
class Schema:
    """S scenarios in chunks, over N buses and, unless there is one a bus, C customer groups."""

    scenarios: int
    chunk_size: int
    bus_ids: Ints
    group_bus: Ints | None  # (C,) ids
    matrices: bool

    @property
    def chunks(self) -> int:
        return -(-self.scenarios // self.chunk_size)

    def rows(self, chunk: int) -> range:
        """The scenarios of a chunk."""
        return range(self.scenarios)[chunk * self.chunk_size : (chunk + 1) * self.chunk_size]

    def variables(self) -> dict[str, Variable]:
        """The arrays that have a row a scenario."""
        alone, by_bus = ("scenario",), ("scenario", "bus")
        by_group = by_bus if self.group_bus is None else ("scenario", "group")
        variables = {
            "scenario": Variable(alone, "int64", "row of the scenarios, from 0"),
            "lmp": Variable(by_bus, "float64", "locational marginal price", "$/MWh"),
            "price": Variable(by_bus, "float64", "retail price", "$/MWh"),
            "burden": Variable(by_group, "float64", "energy burden, as a fraction of income", "1"),
            "lmb": Variable(by_group, "float64", "effect of demand at the own bus on burden", "1/MW"),
            "lmb_to_others": Variable(by_bus, "float64", "effect of demand on burden at other buses", "1/MW"),
            "net_lmb": Variable(by_bus, "float64", "effect of demand on all burdens", "1/MW"),
            "solved": Variable(alone, "bool", "an optimum was found and certified"),
            "infeasible": Variable(alone, "bool", "no dispatch serves the demand"),
            "smooth": Variable(alone, "bool", "solved, and not at a kink of the prices"),
        }
        if self.matrices:
            dims = (*by_group, "demand_bus")
            variables["lmb_matrix"] = Variable(dims, "float64", "effect of demand on burden", "1/MW")
        return variables

    def keys(self, chunk: int) -> list[str]:
        """The files that hold a chunk."""
        return [f"{name}/c.{chunk}" + ".0" * (len(v.dims) - 1) for name, v in self.variables().items()]


class Encoder:
    """Zarr works in memory here, so a worker needs no disk, and the store decides how files are written."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._memory: dict[str, Any] = {}
        self._group = zarr.create_group(MemoryStore(self._memory), zarr_format=3)
        self._coordinates = {"bus": (schema.bus_ids, Variable(("bus",), "int64", "bus id"))}
        if schema.matrices:
            columns = Variable(("demand_bus",), "int64", "id of the bus whose demand rises")
            self._coordinates["demand_bus"] = (schema.bus_ids, columns)
        if schema.group_bus is not None:
            groups = Variable(("group",), "int64", "id of the group's bus")
            self._coordinates["group_bus"] = (schema.group_bus, groups)
        self._arrays = {name: self._create(name, variable) for name, variable in schema.variables().items()}

    def frame(self) -> tuple[dict[str, Any], Files]:
        """The group's own metadata, and all other files that belong to no chunk."""
        for name, (values, variable) in self._coordinates.items():
            self._create(name, variable)[:] = values
        # Without it xarray warns every reader; readers that do not know it are free to pass over it.
        with silenced(pattern="Consolidated metadata", any_thread=True):
            zarr.consolidate_metadata(self._group.store)
        files = {key: content.to_bytes() for key, content in self._memory.items()}
        return json.loads(files.pop(ROOT)), files

    def chunk(self, chunk: int, values: dict[str, Any]) -> Files:
        """The files of one chunk, from each variable's rows."""
        rows = self._schema.rows(chunk)
        values = {**values, "scenario": np.arange(rows.start, rows.stop)}
        for name, array in self._arrays.items():
            array[rows.start : rows.stop] = values[name]
        return {key: self._memory.pop(key).to_bytes() for key in self._schema.keys(chunk)}

    def _create(self, name: str, variable: Variable) -> Any:
        schema = self._schema
        sizes = {"scenario": schema.scenarios} | {
            v.dims[0]: len(ids) for ids, v in self._coordinates.values()
        }
        chunks = sizes | {"scenario": min(schema.chunk_size, schema.scenarios)}
        attributes = {"long_name": variable.description}
        if variable.units:
            attributes["units"] = variable.units
        if "group" in variable.dims[1:]:
            attributes["coordinates"] = "group_bus"
        return self._group.create_array(
            name,
            shape=tuple(sizes[dim] for dim in variable.dims),
            chunks=tuple(chunks[dim] for dim in variable.dims),
            dtype=variable.dtype,
            fill_value=np.nan if variable.dtype == "float64" else 0,
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=variable.dims,
            attributes=dict(attributes),
            chunk_key_encoding={"name": "default", "separator": "."},
            # A chunk counts as finished when its files exist, so one of all NaN needs them too.
            config={"write_empty_chunks": True},
        )
