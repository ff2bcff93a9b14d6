"""Fill the report's template."""

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import torch

from torchlmb.equity.burden import HOURS_A_YEAR
from torchlmb.equity.measures import aggregate_burden, mean_burden, share_above
from torchlmb.equity.tariffs import CostOfService, PassThrough, Wholesale
from torchlmb.study.analysis import ROUNDING, Study, full_branches, inhabited
from torchlmb.study.households import use_notices
from torchlmb.study.report.causes import causes, place, upgrades
from torchlmb.tensors.modules import inherits

_MOST_RANKED = 10
# A browser takes seconds to lay out, or sort, a longer table.
_MOST_ROWS = 5000

_TARIFFS: dict[type, str] = {
    Wholesale: "Households pay the wholesale price at their bus and nothing else. A real bill also pays for "
    "local wires, administration and taxes, and is higher.",
    PassThrough: "Households pay the wholesale price at their bus, plus the tariff's charges.",
    CostOfService: "Households pay a flat rate that covers their utility's wholesale and operating costs.",
}


def render(study: Study, pictures: Mapping[str, Path], notices: Sequence[str], inputs: Sequence[str]) -> str:
    """The page, with its PNG `pictures` inside it. `inputs` are the names of the study's files."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": _figure,
        "percent": lambda value: _figure(100 * value),
        "dollars": "{:,.2f}".format,
    }
    places = [place(study, position) for position in range(len(study.buses))]
    buses = study.buses.assign(place=places, position=range(len(places))).loc[inhabited(study).index]
    by_burden = buses.sort_values("burden", ascending=False, kind="stable").reset_index()
    adding = buses[buses["lmb_to_others"] > ROUNDING * buses["lmb"].abs().max()]
    best, ties = upgrades(study)
    return environment.get_template("report.html").render(
        name=study.network.name,
        summary=_summary(study, buses),
        places=by_burden.head(_MOST_ROWS).to_dict("records"),
        most_ranked=_MOST_RANKED,
        tracts=_top(study.tracts, "burden"),
        adding=_top(adding, "lmb_to_others"),
        evenly=buses["lmb_to_others"].median() >= 0.95 * buses["lmb_to_others"].max(),
        causes=causes(study, int(by_burden["position"].iloc[0])),
        upgrades=best,
        ties=ties,
        pictures={name: base64.b64encode(path.read_bytes()).decode() for name, path in pictures.items()},
        tariff=next(
            (text for kind, text in _TARIFFS.items() if inherits(study.model.tariff, kind)),
            "Households pay by a tariff of the analyst's own.",
        ),
        options=study.lmb.metadata["options"],
        notices=notices,
        inputs=inputs,
    )


def _summary(study: Study, buses: pd.DataFrame) -> dict[str, Any]:
    # The finest groups say most about the poorest, whom a bus's mean income hides.
    levels = (("income bracket", study.brackets), ("census tract", study.tracts), ("bus", buses))
    level, groups = next((level, table) for level, table in levels if table is not None)
    burden, count = torch.tensor(groups["burden"].to_numpy()), groups["households"].to_numpy()
    shares = study.model.burden.share.cpu().numpy()
    share = shares[buses["position"]]
    by_bus = torch.tensor(buses["burden"].to_numpy())
    return {
        "households": buses["households"].sum(),
        "places": len(buses),
        "mean": float(mean_burden(by_bus, buses["households"].to_numpy())),
        "aggregate": float(
            aggregate_burden(by_bus, (buses["households"] * buses["household_income"]).to_numpy())
        ),
        "above": float(share_above(burden, count)),
        "level": level,
        "prices": (buses["price"].min(), buses["price"].max()),
        "kwh": 1000 * HOURS_A_YEAR * (buses["demand_mw"] @ share) / buses["households"].sum(),
        "whole_load": bool(np.all(share == 1)),
        "implausible": bool(use_notices(study.network, study.buses["households"].to_numpy(), shares)),
        "full": len(full_branches(study)),
    }


def _top(table: pd.DataFrame | None, column: str) -> list[dict[Any, Any]]:
    return [] if table is None else table.nlargest(_MOST_RANKED, column).to_dict("records")


def _figure(value: float) -> str:
    """Three significant figures, or all the whole ones, with no exponent."""
    if abs(value) < 5e-10:
        return "0"
    decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 9)
    return f"{value:,.{decimals}f}".replace("-", "−")
