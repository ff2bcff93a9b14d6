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
from torchlmb.opf.solution import BALANCE, SHEDDING
from torchlmb.tensors.modules import provides
from torchlmb.tensors.transforms import uncompiled


class Parts(NamedTuple):
    """A quantity (..., n) by cause."""

    generation: Tensor  # at the price of each island's slack, which is the load-weighted mean of its buses
    losses: Tensor
    lines: Tensor  # (..., n, L); negative where a line holds the price below that of the slack
    shedding: Tensor  # at a bus that is wholly shed, the cut in its price to the shedding price
    tariff: Tensor  # what the tariff adds to the cost of power

    def total(self) -> Tensor:
        """(..., n): the quantity itself."""
        return self.generation + self.losses + self.lines.sum(-1) + self.shedding + self.tariff


class Attribution(NamedTuple):
    """The fields of `Marginals` by cause."""

    branches: (
        Tensor  # (L,): the position of each line that binds in any scenario; the first, of parallel ones
    )
    burden: Parts
    own: Parts
    to_others: Parts
    net: Parts


def attribute_burden(model: BurdenModel, demand: Tensor, **overrides: Any) -> Attribution:
    """Split burden and its marginals into generation, losses, each binding line, shedding and the tariff.

    Generation is priced at the load-weighted slack, and a line's part is what it adds to that price at each
    bus. So it is not what lifting the line's limit would save: `rank_upgrades` says that. One rate a utility
    spreads each cause over the utility's customers, as it does the whole cost. The OPF must be a `DCOPF`.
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
    balances, lines = order[branches == BALANCE], order[branches >= 0]
    islands = rows[balances] / (1 - sensitivity.loss_factor)
    generation, losses = caused(balances, islands), caused(balances, -islands * sensitivity.loss_factor)
    by_line = [caused(line, rows[line]) for line in lines[:, None]]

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

    return Attribution(branches[branches >= 0], *map(parts, range(len(retail))))
