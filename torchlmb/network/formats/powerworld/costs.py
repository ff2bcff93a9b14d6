"""The cost of each unit of a PowerWorld case."""

import numpy as np

from torchlmb.errors import InputError
from torchlmb.network.columns import as_floats
from torchlmb.network.formats.case import curve, polynomial
from torchlmb.network.formats.records import Records


def read_costs(unit: Records) -> list[list[float]]:
    """A gencost row for each unit, empty where its cost model is None.

    A cubic cost is fixed + fuel·(A + B·g + C·g² + D·g³) + O&M·g. A piecewise-linear one has the same fixed
    part, and a bid curve in $/MWh. The shift is added to either's slope, and the multiplier scales it all.
    """

    def numbers(name: str, default: float = 0) -> np.ndarray:
        return unit.numbers(f"{name} Gen{name}", default)

    models = np.array([name.lower() for name in unit.texts("CostModel GenCostModel", "None")], dtype=object)
    cubic, piecewise = models == "cubic", np.isin(models, ("piecewise linear", "piecewise", "plin"))
    unit.tell(~(cubic | piecewise | (models == "none")), "an unknown CostModel is read as no cost")
    fuel, shift, multiplier = numbers("FuelCost", 1), numbers("CostShift"), numbers("CostMultiplier", 1)
    heat = np.array([numbers(f"IO{term}", np.nan) for term in "DCBA"])
    terms = fuel * np.nan_to_num(heat)
    terms[2] += numbers("VariableOM") + shift
    fixed, total = numbers("FixedCost", np.nan), numbers("TotalFixedCosts", np.nan)
    terms[3] = np.where(np.isnan(fixed) & ~np.isnan(total), total, np.nan_to_num(fixed) + terms[3])
    rows: list[list[float]] = [[] for _ in models]
    for row in np.flatnonzero(cubic & ~np.isnan(heat).all(axis=0)).tolist():
        rows[row] = polynomial(*multiplier[row] * terms[:, row])
    for row, bids in enumerate(unit.lists("BidCurve")):
        if piecewise[row] and bids:
            place = f"{unit.place} {unit.cells.index[row]}: BidCurve"
            if len(bids) % 2:
                raise InputError(f"{place} must hold pairs of MW and $/MWh")
            power, prices = as_floats(bids, place).reshape(-1, 2).T
            # Each price holds from its MW up, the last one without end. The fixed cost is that at 0 MW.
            slopes = multiplier[row] * (prices + shift[row])
            start = multiplier[row] * terms[3, row] + slopes[0] * power[0]
            rows[row] = curve(np.append(power, power[-1] + max(1, abs(power[-1]))), slopes, start)
    return rows
