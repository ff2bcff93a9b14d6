"""Why a burden is what it is: burden and LMB split by the causes of the price.

An LMP is a sum over constraints of dual × row, and so is a bill. Each term is one cause's part of the burden,
and that part's derivative is the same cause's part of the LMB.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmb.equity.burden import yearly
from torchlmb.equity.factors import Factors, bill_factors, by_bus, for_groups, wholesale_bills
from torchlmb.equity.linearisation import Linearisation
from torchlmb.equity.model import BurdenModel, require_dcopf
from torchlmb.opf.solution import BALANCE, RAMPS, SHEDDING, STORAGE, constraints_in, monitored_in, outages_in
from torchlmb.tensors.modules import provides
from torchlmb.tensors.transforms import uncompiled

_KINDS = {STORAGE: "storage", RAMPS: "ramps"}


class Parts(NamedTuple):
    """A quantity (..., n) by cause."""

    generation: Tensor  # at the price of each island's slack, which is the load-weighted mean of its buses
    losses: Tensor
    lines: Tensor  # (..., n, L), for each of `Attribution.branches`; negative where one lowers the price
    shedding: Tensor  # at a bus that is wholly shed, the cut in its price to the shedding price
    tariff: Tensor  # what the tariff adds to the cost of power

    def total(self) -> Tensor:
        """(..., n): the quantity itself."""
        return self.generation + self.losses + self.lines.sum(-1) + self.shedding + self.tariff


class Attribution(NamedTuple):
    """The fields of `Marginals` by cause."""

    # (L,): the position of each line that binds in any scenario; the first, of parallel ones. Limits of other
    # kinds follow, under the negative codes of `Sensitivity.branches`.
    branches: Tensor
    burden: Parts
    own: Parts
    to_others: Parts
    net: Parts

    @property
    def kinds(self) -> tuple[str, ...]:
        """(L,): "line", "outage" (a line after one), "constraint", "storage" or "ramps"."""
        listed = zip(self.branches.tolist(), self.outages.tolist(), strict=True)
        return tuple(
            "line" if code >= 0 else "outage" if outage >= 0 else _KINDS.get(code, "constraint")
            for code, outage in listed
        )

    @property
    def monitored(self) -> Tensor:
        """(L,): the branch whose flow is limited, before or after an outage; −1 for other kinds."""
        return monitored_in(self.branches)

    @property
    def outages(self) -> Tensor:
        """(L,): the branch whose loss is guarded against; −1 for other kinds."""
        return outages_in(self.branches)

    @property
    def constraints(self) -> Tensor:
        """(L,): the position among the `Constraints`; −1 for other kinds."""
        return constraints_in(self.branches)


def attribute_burden(model: BurdenModel, demand: Tensor, **overrides: Any) -> Attribution:
    """Split burden and its marginals into generation, losses, each binding limit, shedding and the tariff.

    Generation is priced at the load-weighted slack, and a line's part is what it adds to that price at each
    bus. So it is not what lifting the line's limit would save: `rank_upgrades` says that. One rate a utility
    spreads each cause over the utility's customers, as it does the whole cost.
    The OPF must be a `DCOPF` or a `HorizonOPF`.
    """
    require_dcopf(model, "attribute_burden")
    return uncompiled(lambda: attribute(model.linearise(demand, **overrides)))()


def attribute(linearisation: Linearisation) -> Attribution:
    """The same from a solve that has been made."""
    priced, sensitivity, tariff = linearisation.priced, linearisation.timed(), linearisation.tariff
    demand, hours, bus, weight = priced.demand, priced.hours, priced.bus, priced.weight
    rows, duals, response = sensitivity.rows, sensitivity.duals, sensitivity.response

    def summary(burden: Tensor, own: Tensor, net: Tensor) -> list[Tensor]:
        return [burden, own, net - by_bus(own, bus, net.shape[-1]), net]

    def borne(price: Tensor, bills: Factors) -> list[Tensor]:
        if provides(tariff, "pass_on"):
            price, bills = tariff.pass_on(price, bills, demand, hours)
        lmb = for_groups(bills, bus, weight)
        return summary(yearly(price * demand, hours)[..., bus] * weight, lmb.own(), lmb.column_sums())

    def caused(which: Tensor, reach: Tensor) -> list[Tensor]:
        price = duals[..., which] @ reach
        return borne(price, bill_factors(sensitivity, price, demand, hours, reach, response[..., which, :]))

    branches, order = sensitivity.branches.sort(stable=True)
    balances, codes = order[branches == BALANCE], branches.unique()
    islands = (rows[balances] != 0).to(rows.dtype)
    generation, losses = caused(balances, islands), caused(balances, rows[balances] - islands)
    # A limit has several rows if it binds under several topologies.
    limits = torch.cat([codes[codes >= 0], codes[codes < SHEDDING].flip(0)])
    by_line = [caused(which, rows[which]) for which in (order[branches == code] for code in limits)]

    if (unserved := sensitivity.unserved) is None:
        shedding = caused(order[branches == SHEDDING], rows[order[branches == SHEDDING]])
    else:
        cut = (priced.lmp - duals @ rows) * unserved
        shedding = borne(cut, bill_factors(sensitivity, cut, -demand * unserved, hours, rows, response))

    wholesale = borne(priced.lmp, wholesale_bills(sensitivity, priced.lmp, demand, hours))
    retail = summary(priced.burden, *linearisation.own_and_net())

    def parts(field: int) -> Parts:
        none = generation[field][..., None][..., :0]
        columns = torch.cat([none, *(line[field][..., None] for line in by_line)], -1)
        causes = generation[field], losses[field], columns, shedding[field], retail[field] - wholesale[field]
        return Parts(*map(priced.masked, causes))

    return Attribution(limits, *map(parts, range(len(retail))))
