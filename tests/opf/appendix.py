"""The paper's appendix in dense numpy, equations (21) to (30), with MATPOWER's costs and minimum outputs."""

import numpy as np


def lmb(network, income, solution):
    """Equation (18) at an outside solver's primal solution, for a connected network with one-hour bills."""
    buses, units, branches = network.buses, network.generators, network.branches
    on, closed = units.in_service, branches.in_service
    n, k, m = len(buses.ids), on.sum(), closed.sum()
    incidence = np.eye(n)[branches.from_bus[closed]] - np.eye(n)[branches.to_bus[closed]]
    weighted = incidence / (branches.reactance * branches.tap)[closed, None]
    F = np.c_[np.zeros(m), weighted[:, 1:] @ np.linalg.inv((incidence.T @ weighted)[1:, 1:])]
    B = np.eye(n)[:, units.bus[on]]

    A = np.block([[F @ B, -np.eye(m)], [np.ones((1, k)), np.zeros((1, m))]])
    G = np.vstack([-np.eye(k + m), np.eye(k + m)])
    h = np.r_[-units.minimum[on], branches.limit[closed], units.maximum[on], branches.limit[closed]]
    Q = np.diag(np.r_[2 * units.quadratic_cost[on], np.zeros(m)])
    w = np.r_[units.linear_cost[on], np.zeros(m)]
    x = np.r_[solution.generation[on], solution.flow[closed]]
    by_demand = np.vstack([F, np.ones(n)])

    # In (28), a row of diag(μ)G with slack says dμ = 0, and one without says G·dx = 0. Keep the latter.
    G = G[h - G @ x < 1e-6]
    constraints = np.vstack([G, A])
    multipliers = np.linalg.lstsq(constraints.T, -(Q @ x + w))[0]
    kkt = np.block([[Q, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    right = np.vstack([np.zeros((k + m + len(G), n)), by_demand])
    # Ties make (28) singular. The prices' derivative is the same for every solution.
    nu, d_nu = multipliers[len(G) :], np.linalg.lstsq(kkt, right)[0][-(m + 1) :]
    return -(buses.demand / income)[:, None] * (by_demand.T @ d_nu) + np.diag(-by_demand.T @ nu / income)
