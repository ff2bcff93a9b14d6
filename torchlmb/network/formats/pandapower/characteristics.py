"""Values that depend on the step of a tap changer or a shunt."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from torchlmb.network.elements import Floats
from torchlmb.network.formats.records import Records


def at_step(table: Records, flag: str, step: Floats, steps: Records) -> Callable[[str, ArrayLike], Floats]:
    """A look-up by field: the value in `steps` for the rows that have `flag`, else the one given."""
    tabled = table.flags(flag, False) & table.flags("in_service")
    keys = zip(steps.numbers("id_characteristic"), steps.numbers("step"), strict=True)
    position = {key: row for row, key in enumerate(keys)}
    wanted = zip(table.numbers("id_characteristic_table", np.nan), step, strict=True)
    rows = np.array([position.get(key, -1) for key in wanted], dtype=np.int64)
    table.refuse(tabled & (rows < 0), f"{steps.name} has no row for its id and step")

    def value(field: str, otherwise: ArrayLike) -> Floats:
        found = np.append(steps.numbers(field, np.nan), np.nan)[rows]
        table.refuse(tabled & np.isnan(found), f"{steps.name} gives no {field} for it")
        return np.where(tabled, found, otherwise)

    return value
