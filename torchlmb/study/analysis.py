"""One study: prices, burden and LMB at a case's own demand, held for a year."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchlmb.census.assign import Assignment
from torchlmb.census.brackets import split_by_bracket
from torchlmb.equity.burden import HOURS_A_YEAR
from torchlmb.equity.linearisation import Linearisation, Marginals
from torchlmb.equity.model import BurdenModel
from torchlmb.errors import InputError, Notice, listing
from torchlmb.network.grid import Network
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.solution import Sensitivity
from torchlmb.study.households import bus_burden, bus_table, use_notices
from torchlmb.study.jacobian import Jacobian, label

# Relative to its scale, what is smaller than this is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Study:
    """What `run_study` found. Burden is a fraction of income, and LMB is for 1 MW held for a year."""

    network: Network
    model: BurdenModel  # with one customer group a bus
    sensitivity: Sensitivity  # the dispatch, and the lines that bind
    buses: pd.DataFrame  # indexed by bus id, with the columns of buses.csv
    tracts: pd.DataFrame | None  # a row for each tract at each of its buses
    brackets: pd.DataFrame | None  # a row for each income bracket of those
    locations: pd.DataFrame  # `lat` and `lon` by bus id, NaN where unknown
    lmb: Jacobian  # factored, under a tariff of this package
    notices: tuple[str, ...]
    solve: Linearisation | None = field(default=None, repr=False)  # which the report reads again


def run_study(
    opf: DCOPF,
    households: pd.DataFrame | Assignment,
    tariff: nn.Module | None = None,
    *,
    residential_share: float | None = None,
    household_kwh: float | None = None,
    brackets: pd.DataFrame | None = None,
) -> Study:
    """Price the network's own demand, and find each bus's burden and LMB.

    Args:
        households: as from `read_income` or `assign_tracts`. The latter gives results by tract too.
        residential_share: the part of each bus's demand that households use; all of it by default.
        household_kwh: instead, a household's yearly use, from which each bus's share follows.
        brackets: as from `read_brackets`, for results by income bracket.
    """
    if not isinstance(opf, DCOPF):
        raise InputError(f"opf must be a DCOPF, as in DCOPF(network), not a {type(opf).__name__}")
    if brackets is not None and not isinstance(households, Assignment):
        raise InputError("brackets divide tracts, so households must come from assign_tracts")
    network = opf.network
    people = bus_table(network, households)
    burden = bus_burden(network, people, residential_share, household_kwh)
    model, demand = BurdenModel(opf, burden, tariff), network.demand.to(opf.flow_limit.device)
    with torch.no_grad():
        solve = model.linearise(demand)
        lmb, sensitivity = label(model, demand, solve, "demand", factored=solve.closed_form)
        marginals = solve.marginals()
    share = burden.share.numpy()
    buses = _bus_results(network, people, marginals, share)

    tracts = by_bracket = None
    if isinstance(households, Assignment):
        notices, tracts = [*households.notices], _group_results(households.groups, buses, share)
        if brackets is not None:
            split = split_by_bracket(households.groups, brackets)
            notices += [*brackets.attrs.get("notices", ()), *split.attrs["notices"]]
            by_bracket = _group_results(split, buses, share)
    else:
        notices = [*households.attrs.get("notices", ())]
    notices += use_notices(network, people["households"].to_numpy(), share)
    for notice in _price_notices(opf, sensitivity, buses):
        warnings.warn(notice, Notice, stacklevel=2)
        notices.append(notice)
    notices = list(dict.fromkeys([*network.notices, *notices, *lmb.metadata["notices"]]))
    return Study(
        network,
        model,
        sensitivity,
        buses,
        tracts,
        by_bracket,
        people[["lat", "lon"]],
        lmb,
        tuple(map(str, notices)),
        solve,
    )


def solve_of(study: Study) -> Linearisation:
    """The solve that a study came from. One that was stored without it is solved again."""
    return study.solve or study.model.linearise(study.network.demand.to(study.sensitivity.rows))


def inhabited(study: Study) -> pd.DataFrame:
    """The rows of the buses that have households."""
    return study.buses[study.buses["households"] > 0]


def full_branches(study: Study) -> np.ndarray:
    """The positions of the branches whose limits shape the prices."""
    branches = study.sensitivity.branches.cpu().numpy()
    duals, lmp = study.sensitivity.duals.abs().cpu().numpy(), study.buses["lmp"].abs().max()
    binding = branches[(branches >= 0) & (duals > ROUNDING * lmp)]
    # Under a flow penalty every branch has a multiplier, full or not.
    if study.lmb.metadata["options"]["flow_penalty"]:
        flow = study.sensitivity.solution.flow.abs().cpu().numpy()
        return binding[flow[binding] >= study.network.branches.limit[binding] * (1 - 1e-9)]
    return binding


def _bus_results(
    network: Network, people: pd.DataFrame, marginals: Marginals, share: np.ndarray
) -> pd.DataFrame:
    lmp, price, burden, own, to_others, net = (values.cpu().numpy() for values in marginals)
    count = people["households"].to_numpy()
    columns = {
        "name": network.buses.names,
        "demand_mw": network.buses.demand,
        "households": count,
        "household_income": people["household_income"].to_numpy(),
        "lmp": lmp,
        "price": price,
        "burden": burden,
        "lmb": own,
        "lmb_to_others": to_others,
        "net_lmb": net,
        "lmb_per_household_mwh": own * count / (HOURS_A_YEAR * share),
    }
    return pd.DataFrame(columns, pd.Index(network.bus_ids, name="bus"))


def _group_results(groups: pd.DataFrame, buses: pd.DataFrame, share: np.ndarray) -> pd.DataFrame:
    """All households at a bus pay the same bill, so a group's figures are its bus's at its own income."""
    position = groups["position"].to_numpy()
    at = buses.iloc[position].set_axis(groups.index)
    ratio = at["household_income"] / groups["household_income"]
    kept = ("geoid", "bracket", "bus", "distance_km", "households", "household_income", "imputed")
    table = groups[[name for name in kept if name in groups]].assign(
        demand_mw=at["demand_mw"] * share[position] * groups["share"],
        price=at["price"],
        **{name: at[name] * ratio for name in ("burden", "lmb", "lmb_per_household_mwh")},
    )
    table.attrs = {}
    return table


def _price_notices(opf: DCOPF, sensitivity: Sensitivity, buses: pd.DataFrame) -> list[str]:
    network, notices = opf.network, []
    shed = sensitivity.solution.shed.cpu().numpy()
    if (short := shed > 1e-9 * np.abs(network.buses.demand).sum()).any():
        notices.append(
            f"{shed.sum():,.6g} MW of demand goes unserved, at bus {listing(network.bus_ids[short])}. Prices "
            "follow from the shedding price, and bills count the whole demand, served or not."
        )
        at_cap = np.isclose(buses["lmp"], opf.options.shedding_price or 0.0, rtol=1e-9)
        if (tied := at_cap & (network.buses.demand > 0)).sum() > 1 and (shed < network.buses.demand)[
            tied
        ].any():
            notices.append(
                f"Which buses go short is arbitrary: {tied.sum():,} pay the shedding price, and they are "
                "shed in the order of the case file. Other splits among them may cost just the same."
            )
    if sensitivity.response.abs().max() <= ROUNDING * buses["lmp"].abs().max():
        notice = (
            "Every price is set by a cost that is linear in output, so a little more demand changes no LMP."
        )
        if buses["lmb_to_others"].abs().max() <= ROUNDING * buses["lmb"].abs().max():
            notice += " The LMB matrix is therefore diagonal, and the LMB to others is zero."
        notices.append(f"{notice} Quadratic costs make prices respond.")
    return notices
