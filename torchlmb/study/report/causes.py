"""Why bills are what they are, and what would lower them."""

from functools import partial
from typing import Any

import torch

from torchlmb.equity.attribution import Attribution, attribute
from torchlmb.equity.measures import mean_burden
from torchlmb.equity.model import require_dcopf
from torchlmb.equity.upgrades import ranked
from torchlmb.study.analysis import Study, full_branches
from torchlmb.study.places import link, place
from torchlmb.study.year.solve import ROUNDING

_MOST_LISTED = 5


@torch.no_grad()
def causes(study: Study, worst: int) -> list[dict[str, Any]]:
    """Each `cause`, with its part of the `mean` burden over households and of that at position `worst`."""
    require_dcopf(study.model, "the report")
    split = attribute(study.billed.solve)
    parts, households = split.burden, study.buses["households"].to_numpy()
    order = parts.lines.abs().T.cpu().numpy().dot(households).argsort()[::-1].tolist()
    named = [
        ("Generating the power", parts.generation),
        *((_limit(study, split, k), parts.lines[:, k]) for k in order[:_MOST_LISTED]),
        (_others(split, order[_MOST_LISTED:]), parts.lines[:, order[_MOST_LISTED:]].sum(-1)),
        ("Power lost in the lines", parts.losses),
        ("The cap on prices where demand goes unserved", parts.shedding),
        ("What the tariff adds", parts.tariff),
    ]
    least = ROUNDING * parts.total().abs().max()
    shown = [(cause, part) for cause, part in named if part.abs().max() > least]
    return [
        {"cause": cause, "mean": float(mean_burden(part, households)), "worst": float(part[worst])}
        for cause, part in (*shown, ("Total", parts.total()))
    ]


def _limit(study: Study, split: Attribution, column: int) -> str:
    kind, own = split.kinds[column], study.billed.year.opf.options.constraints
    if kind == "constraint" and own is not None:
        row = int(split.constraints[column])
        return f"The limit {own.names[row]}" if own.names else f"Limit {row + 1} of the analyst's own"
    if kind in ("storage", "ramps"):
        return (
            "Energy that was stored at other times" if kind == "storage" else "Limits on how fast plants ramp"
        )
    line = link(study.network, int(split.monitored[column]))
    if kind == "line":
        return f"Congestion on the {line}"
    return f"Room kept on the {line}, in case the {link(study.network, int(split.outages[column]))} fails"


def _others(split: Attribution, columns: list[int]) -> str:
    kinds = split.kinds
    return (
        "Congestion on other lines"
        if all(kinds[k] in ("line", "outage") for k in columns)
        else "Other limits"
    )


def upgrades(study: Study) -> tuple[list[dict[str, Any]], int]:
    """The best upgrades of 1 MW for the mean burden, and how many tie for first place.

    Each has `what` it is, its `relief` and its `saving` in $ a year.
    """
    measure = partial(mean_burden, households=study.buses["households"].to_numpy())
    ranking = ranked(study.model, study.billed.solve.priced, measure, 1.0, {})
    rows = []
    for row in ranking[ranking["relief"] > 0].head(_MOST_LISTED).itertuples():
        first = row.positions[0]
        if row.kind == "line":
            what = f"The {link(study.network, first)}"
        else:
            what = f"Generator {first + 1}, at {place(study.network, study.network.generators.bus[first])}"
        rows.append({"what": what, "relief": row.relief, "saving": row.saving})
    return rows, int((ranking["relief"] >= ranking["relief"].max() * (1 - 1e-4)).sum())


def bottlenecks(study: Study) -> list[dict[str, Any]]:
    """The lines that shape prices and are full for longest: `what` each is, and its `hours`."""
    hours = study.billed.year.full_hours
    longest = sorted(full_branches(study), key=lambda branch: -hours[branch])[:_MOST_LISTED]
    return [{"what": f"The {link(study.network, branch)}", "hours": hours[branch]} for branch in longest]
