"""Hashes of a model, by which a store knows its inputs.

Stores hold these hashes, so what goes into them must not change: a later release has to resume an earlier
one's sweep. That is why the fields are listed here, and not read off the classes.
"""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchlmb.equity.model import BurdenModel
from torchlmb.equity.tariffs import CostOfService, PassThrough, Wholesale
from torchlmb.errors import InputError
from torchlmb.opf.dcopf import DCOPF

_NETWORK = {
    "buses": "ids in_service reference area demand shunt_conductance",
    "generators": "bus in_service curves",
    "branches": "from_bus to_bus in_service resistance reactance tap shift angle_min angle_max",
    "dc_lines": "from_bus to_bus in_service minimum maximum fixed_loss loss_rate",
}
_LIMITS_AND_COSTS = "linear_cost quadratic_cost generation_min generation_max flow_limit"
_TARIFFS = {Wholesale: "", PassThrough: "adder margin", CostOfService: "utility operating_cost per_bus"}
_MODULE_INTERNALS = frozenset(vars(nn.Module()))


def fingerprint(model: BurdenModel, opf: DCOPF) -> dict[str, str]:
    """A SHA-256 for each part of the model, under the name that stores and messages give it."""
    network = opf.network
    tables = [_fields(getattr(network, table), names) for table, names in _NETWORK.items()]
    # These flows may come from a solve, whose last bits differ between machines.
    base_flow = None if opf.base_flow is None else opf.base_flow.round(decimals=6)
    charges = [] if model.burden.fixed_charge is None else [model.burden.fixed(model.hours)]
    parts = {
        "network": [network.base_mva, *tables, _fields(opf, _LIMITS_AND_COSTS)],
        "options": [_fields(opf.options, "shedding_price flow_penalty dc_lines"), base_flow],
        "households": [model.burden.weight(), model.burden.bus, *charges],
        "tariff": model.tariff,
        "hours": model.hours,
    }
    return {name: hashlib.sha256(b"".join(_encode(part))).hexdigest() for name, part in parts.items()}


def _fields(owner: Any, names: str) -> list[Any]:
    return [getattr(owner, name) for name in names.split()]


def _encode(value: Any, within: tuple[int, ...] = ()) -> Iterator[bytes]:
    """Bytes that depend on what `value` holds, and not on the process, the platform or a number's type."""
    if id(value) in within:
        yield b"cycle;"
    elif value is None:
        yield b"none;"
    elif isinstance(value, str):
        yield f"text {len(value.encode())}:{value}".encode()
    elif isinstance(value, Tensor):
        yield from _encode(value.detach().to_dense().double().numpy())
    elif isinstance(value, int | float | np.generic | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
        numbers = np.asarray(value, dtype=np.float64)
        yield f"numbers {numbers.shape}:".encode()
        yield np.where(np.isnan(numbers), np.nan, numbers + 0.0).astype("<f8").tobytes()
    else:
        parts = _parts(value)
        yield f"list {len(parts)}:".encode()
        for part in parts:
            yield from _encode(part, (*within, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return [[key, value[key]] for key in sorted(value, key=str)]
    if type(value) in _TARIFFS:
        return [type(value).__name__, *_fields(value, _TARIFFS[type(value)])]
    if isinstance(value, nn.Module):
        settings = {name: held for name, held in vars(value).items() if name not in _MODULE_INTERNALS}
        return [_code(type(value)), settings, value._parameters, value._buffers, list(value.children())]
    if inspect.isfunction(value):
        return [_code(value), value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]]
    if inspect.isbuiltin(value) or inspect.isclass(value):
        return _code(value)
    raise InputError(
        f"the tariff holds a {type(value).__name__}, and a sweep could not tell when that has changed; "
        "hold tensors, numbers, text, functions, and lists or dicts of them"
    )


def _code(definition: Any) -> list[Any]:
    """A name, and for the user's own code its source too, where Python has it."""
    if (definition.__module__ or "").partition(".")[0] not in ("torch", "torchlmb"):
        with suppress(OSError, TypeError):
            return [definition.__name__, inspect.getsource(definition)]
    return [definition.__name__]
