"""Find the optima of a batch: by Newton steps from answers already known, and by the cone layer otherwise."""

import logging
import threading
from typing import Any

import torch
from torch import Tensor

from torchlmb.opf.feeder.kkt import Conditions, Scenario
from torchlmb.opf.feeder.newton import Iterate, polish, with_multipliers
from torchlmb.opf.feeder.program import ConeLayer
from torchlmb.opf.feeder.radial import Radial
from torchlmb.opf.feeder.sensitivity import Linearisation, binding, linearise

_log = logging.getLogger(__name__)

_REMEMBERED = 256
_CHUNK_ENTRIES = 2**22
# Backends and penalties on losses, in the order tried. Where power is free the relaxation has loose optima
# beside the tight ones, and a penalty picks a tight one as the start. It is no part of what is certified.
_ATTEMPTS = (("MOREAU", 0.0), ("MOREAU", 1e-3), ("DIFFCP", 1e-3))


class Search:
    """One feeder's solver. What it remembers changes only its speed, and is not copied or pickled."""

    def __init__(self, feeder: Radial) -> None:
        self.feeder = feeder
        self.cone_solves = 0
        # Tensors made in inference mode could never take part in a backward pass.
        with torch.inference_mode(False):
            self.conditions = Conditions.of(feeder)
        self._layers: dict[str, ConeLayer] = {}
        self._layer_lock = threading.Lock()
        self._known: tuple[Tensor, Iterate] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.feeder,)

    def solve(self, scenario: Scenario) -> tuple[Iterate, Tensor]:
        """The optima, zero where there is none, and (B,) which were certified."""
        conditions, load = self.conditions.to(scenario.load.device), scenario.load
        shapes = (len(load), conditions.real.shape[1]), (len(load), len(conditions.equal))
        found = Iterate(*(load.new_zeros(shape) for shape in shapes))
        solved = load.new_zeros(len(load), dtype=torch.bool)

        def attempt(rows: Tensor, start: Iterate) -> bool:
            polished, certified = polish(conditions, start, scenario.take(rows))
            rows, polished = rows[certified], polished.take(certified)
            found.put(rows, polished)
            solved[rows] = True
            self._remember(scenario.take(rows), polished)
            return bool(len(rows))

        for pending in self._chunks(torch.arange(len(load), device=load.device)):
            news, count = True, 1
            while len(pending):
                if news and self._known is not None:
                    attempt(pending, _nearest(*self._known, scenario.take(pending)))
                    pending = pending[~solved[pending]]
                # Doubling bounds the warm attempts when every scenario turns out to need the layer.
                rows, pending, news, count = pending[:count], pending[count:], False, 2 * count
                for backend, penalty in _ATTEMPTS:
                    if len(rows := rows[~solved[rows]]):
                        answered, start = self._relax(backend, penalty, conditions, scenario.take(rows))
                        news |= bool(answered.any()) and attempt(rows[answered], start)
        return found, solved

    def linearise(self, found: Iterate, solved: Tensor, scenario: Scenario) -> Linearisation:
        """The KKT system of each solved scenario, and zeros for the others."""
        conditions = self.conditions.to(solved.device)
        width = max(binding(conditions, found).sum(-1).tolist(), default=0)
        count, size = len(solved), len(conditions.free) + width
        system = Linearisation(
            rows=torch.arange(width, device=solved.device).repeat(count, 1),
            held=solved.new_zeros((count, width)),
            inverse=found.point.new_zeros((count, size, size)),
            smooth=torch.zeros_like(solved),
        )
        for rows in self._chunks(solved.nonzero()[:, 0]):
            chunk = linearise(conditions, found.take(rows), scenario.take(rows), width)
            for whole, part in zip(system, chunk, strict=True):
                whole[rows] = part
        return system

    def _chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        entries = len(self.conditions.equal) * len(self.conditions.free)
        return rows.split(max(1, _CHUNK_ENTRIES // entries)) if len(rows) else ()

    def _relax(
        self, backend: str, penalty: float, conditions: Conditions, scenario: Scenario
    ) -> tuple[Tensor, Iterate]:
        """Which scenarios the layer gave finite numbers for, and those as starts."""
        load, price, weight = scenario
        costs = price[:, 0], weight[:, 0], torch.full_like(price[:, 0], penalty)
        inputs = [part.cpu() for part in (*load.chunk(2, -1), *costs)]
        free = load.new_full((len(load), len(conditions.free)), torch.nan)
        with self._layer_lock, torch.device("cpu"):
            # One at a time, because a backend may abandon a whole batch for one bad scenario.
            for row, parameters in enumerate(zip(*inputs, strict=True)):
                self.cone_solves += 1
                try:
                    if backend not in self._layers:
                        self._layers[backend] = ConeLayer(self.feeder, backend)
                    free[row] = self._layers[backend](*parameters)[0][self.conditions.free]
                except Exception:  # the backends share no error class, and the next may succeed
                    _log.debug("%s failed on a feeder", backend, exc_info=True)
        answered = free.isfinite().all(-1)
        point = torch.cat([free, load], -1)[answered]
        return answered, with_multipliers(conditions, point, scenario.take(answered))

    def _remember(self, scenario: Scenario, found: Iterate) -> None:
        parts = [_features(scenario), *found]
        if self._known is not None:
            earlier = self._known[0], *self._known[1]
            parts = [torch.cat([new, old.to(new.device)]) for new, old in zip(parts, earlier, strict=True)]
        features, point, multipliers = (part[:_REMEMBERED].clone() for part in parts)
        if len(features):
            self._known = features, Iterate(point, multipliers)


def _features(scenario: Scenario) -> Tensor:
    """Coordinates in which close scenarios have close optima. Prices count by their ratio."""
    return torch.cat([scenario.load, scenario.price, scenario.weight.log()], -1)


def _nearest(features: Tensor, known: Iterate, scenario: Scenario) -> Iterate:
    device = scenario.load.device
    rows = torch.cdist(_features(scenario), features.to(device)).argmin(-1)
    return Iterate(*(part.to(device)[rows] for part in known))
