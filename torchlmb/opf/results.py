"""What the caller sees of a flat batch's dispatch: by element, masked, in the caller's shape and dtype."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.finding import Finding
from torchlmb.opf.market import Market
from torchlmb.opf.routes import Dispatch
from torchlmb.opf.solution import Sensitivity, Solution


class Results:
    """The `Solution` of one call, and its `Sensitivity` on request."""

    def __init__(
        self,
        market: Market,
        finding: Finding,
        dispatch: Dispatch,
        solved: Tensor,
        smooth: Tensor,
        batch: torch.Size,
        dtype: torch.dtype,
    ) -> None:
        self._market, self._finding, self._dispatch = market, finding, dispatch
        self._solved, self._batch, self._dtype = solved, batch, dtype
        amounts, flow, program = dispatch.amounts, dispatch.flow, dispatch.program
        generation, on_links, shed = market.offers.by_element(amounts)
        cost = market.offers.cost(
            amounts, program.curvature[:, : program.offers], program.slope[:, : program.offers]
        )
        if market.options.flow_penalty:
            cost = cost + market.options.flow_penalty / 2 * flow.square().sum(-1)
        if market.options.dc_lines:
            flow = torch.cat([flow, on_links], 1)
        lmp = market.capped(dispatch.prices, dispatch.unserved)
        self.solution = Solution(
            *map(self._shaped, (lmp, generation, flow, cost, shed, solved.clone(), smooth))
        )

    def sensitivity(self) -> Sensitivity:
        """The prices by cause, over the rows that bind in some scenario."""
        market, dispatch, watch, binding = (
            self._market,
            self._dispatch,
            self._finding.watch,
            self._finding.binding(),
        )
        return Sensitivity(
            self.solution,
            watch.rows[binding].to(self._dtype),
            pad(watch.corridors, (len(market.fixed_loss), 0), value=-1)[binding],
            self._shaped(dispatch.duals[:, binding]),
            self._shaped(dispatch.response(binding)),
            None if dispatch.unserved is None else self._shaped(dispatch.unserved),
            market.loss_factor.to(self._dtype, copy=True),
        )

    def _shaped(self, values: Tensor) -> Tensor:
        if values.is_floating_point():
            if self._finding.failed:
                values = torch.where(self._solved.reshape(-1, *[1] * (values.dim() - 1)), values, torch.nan)
            values = values.to(self._dtype)
        return values.reshape((*self._batch, *values.shape[1:]))
