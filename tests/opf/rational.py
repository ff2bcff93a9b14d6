"""Economic dispatch on two buses in rational arithmetic, which is exact at any scale."""

from fractions import Fraction


def dispatch(demand, limit, units):
    """LMPs, outputs and cost, or None if infeasible. A unit is (bus from 0, c₁, c₂, maximum)."""
    whole = _one_bus(sum(demand), units)
    if whole is None:
        return None
    prices, outputs = [whole[0]] * 2, whole[1]
    export = sum(g for g, unit in zip(outputs, units, strict=True) if unit[0] == 0) - demand[0]
    if abs(export) > limit:
        export = limit if export > 0 else -limit
        for bus, load in enumerate((demand[0] + export, demand[1] - export)):
            here = [k for k, unit in enumerate(units) if unit[0] == bus]
            if (part := _one_bus(load, [units[k] for k in here])) is None:
                return None
            prices[bus] = part[0]
            for k, output in zip(here, part[1], strict=True):
                outputs[k] = output
    return prices, outputs, sum(c1 * g + c2 * g * g for (_, c1, c2, _), g in zip(units, outputs, strict=True))


def _one_bus(load, units):
    def supply(price, ties):
        return [
            min(max((price - c1) / (2 * c2), Fraction(0)), most)
            if c2
            else most * (price > c1 or (ties and price == c1))
            for _, c1, c2, most in units
        ]

    corners = sorted({price for _, c1, c2, most in units for price in (c1, c1 + 2 * c2 * most)})
    for k, price in enumerate(corners):
        if sum(supply(price, True)) <= load:
            continue
        outputs = supply(price, False)
        if sum(outputs) > load:
            start = sum(supply(corners[k - 1], True))
            price = corners[k - 1] + (price - corners[k - 1]) * (load - start) / (sum(outputs) - start)
            return price, supply(price, False)
        for j, (_, c1, c2, most) in enumerate(units):
            if not c2 and c1 == price:
                outputs[j] = min(most, load - sum(outputs))
        return price, outputs
    return None
