import subprocess
import sys

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import torchlmb
from tests.referee import Referee
from tests.study.sweep.problems import INCOME, model_of, prices, ramp, results, run, two_buses
from torchlmb.qp.program import FAILED
from torchlmb.qp.solver import Solver


@pytest.mark.filterwarnings("error")
def test_the_store_holds_the_closed_form(tmp_path):
    demand = ramp(7)
    store = results(model_of(), demand, tmp_path / "s", chunk_size=3, matrices=True)
    lmb = (prices(demand) + demand * [0.1, 0.2]) / INCOME
    assert store.bus.values.tolist() == store.demand_bus.values.tolist() == [7, 3]
    assert store.scenario.values.tolist() == list(range(7))
    expected = {"lmp": prices(demand), "price": prices(demand), "burden": prices(demand) * demand / INCOME}
    for name, values in (expected | {"lmb": lmb, "net_lmb": lmb}).items():
        assert store[name].dims == ("scenario", "bus")
        assert_allclose(store[name], values, rtol=1e-12)
    assert_allclose(store.lmb_to_others, 0, atol=1e-18)
    assert_allclose(store.lmb_matrix, lmb[:, :, None] * np.eye(2), rtol=1e-12, atol=1e-18)
    assert store.solved.dtype == bool
    assert store.solved.all()
    assert {type(value) for value in store.attrs.values()} <= {str, int, float}  # what netCDF can hold


def test_groups_have_a_dimension_of_their_own_and_rows_are_burdens(tmp_path):
    income, share, bus = np.array([1e6, 2e6, 4e6]), np.array([1, 0.25, 0.75]), np.array([0, 1, 1])
    burden = torchlmb.EnergyBurden(income, bus=bus, share=share)
    model = torchlmb.BurdenModel(torchlmb.DCOPF(two_buses()), burden, hours=1)
    store = results(model, [[20, 10]], tmp_path / "s", matrices=True)
    # The cheap unit serves both buses, at 13 $/MWh.
    bills = 13 * np.eye(2) + 0.1 * np.array([[20], [10]])
    matrix = bills[bus] * (share / income)[:, None]
    assert store.lmb_matrix.dims == ("scenario", "group", "demand_bus")
    assert store.burden.group_bus.values.tolist() == [7, 3, 3]
    assert_allclose(store.lmb_matrix[0], matrix, rtol=1e-12)
    assert_allclose(store.lmb_to_others[0], [matrix[1:, 0].sum(), matrix[0, 1]], rtol=1e-12)


def test_prices_and_verdicts_agree_with_an_outside_solver(uninterrupted):
    model, demand, out = uninterrupted
    store, referee = xr.open_zarr(out).load(), Referee(model.opf.network)
    for row in {*range(0, len(demand), 20), *np.flatnonzero(~store.solved)[:5]}:
        expected = referee.solve(demand[row])
        assert store.infeasible[row] == (expected is None)
        assert_allclose(store.lmp[row], np.nan if expected is None else expected.lmp, atol=1e-5)


def test_infeasible_scenarios_and_kinks_are_marked_and_the_rest_go_on(tmp_path):
    demand = np.array([[20, 300], [20, 400], [20, 100], [20, 50], [20, 260]])
    assert run(model_of(), demand, tmp_path / "s", chunk_size=2) == (5, 2, 3, 0, 0)
    store = xr.open_zarr(tmp_path / "s").load()
    assert store.infeasible.values.tolist() == (~store.solved).values.tolist() == [1, 1, 0, 0, 1]
    assert store.smooth.values.tolist() == [0, 0, 1, 0, 0]
    assert_allclose(store.lmp[2], [17, 40])
    for name in ("lmp", "price", "burden", "lmb", "lmb_to_others", "net_lmb"):
        assert (store[name].isnull() == store.infeasible).all()


def test_a_solver_failure_is_not_counted_as_infeasible(tmp_path, monkeypatch):
    locate = Solver.locate

    def give_up_on_111(self, scenarios, known):
        (optimum, derivative), stuck = locate(self, scenarios, known), scenarios.parameter[:, 1] == 111
        optimum.status[stuck], optimum.smooth[stuck] = FAILED, False
        return optimum, derivative

    monkeypatch.setattr(Solver, "locate", give_up_on_111)
    with pytest.warns(torchlmb.Notice, match=r"^1 scenario\(s\) were neither solved nor") as caught:
        counts = run(model_of(), [[20, 100], [20, 111], [20, 300]], tmp_path / "s")
    assert (counts, len(caught)) == ((3, 1, 1, 1, 0), 1)
    assert xr.open_zarr(tmp_path / "s").infeasible.values.tolist() == [False, False, True]


class Markup(torch.nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(factor))

    def forward(self, lmp, demand, hours):
        return lmp * self.factor


def test_a_users_tariff_works_and_the_model_is_not_changed(tmp_path):
    model, demand, threads = model_of(tariff=Markup(1.5)), ramp(3), torch.get_num_threads()
    store = results(model, demand, tmp_path / "s")
    assert_allclose(store.lmb, 1.5 * (prices(demand) + demand * [0.1, 0.2]) / INCOME, rtol=1e-12)
    assert (model.opf.on_failure, model.opf.layer_solves, model.training) == ("raise", 0, True)
    assert (model.tariff.factor.dtype, model.tariff.factor.requires_grad) == (torch.float32, True)
    assert torch.get_num_threads() == threads
    with pytest.raises(torchlmb.InputError, match="differs in tariff"):
        run(model_of(tariff=Markup(1.25)), demand, tmp_path / "s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "number of workers must be"),
        ({"chunk_size": 2.5}, "chunk size must be"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"device": "abacus"}, "device 'abacus' cannot be used"),
        ({"model": model_of(hours=[1, 1])}, "hours must be a number"),
        ({"model": model_of().opf}, "needs a BurdenModel"),
        ({"model": model_of(tariff=torchlmb.PassThrough([1, 2, 3]))}, "adder must be"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(tmp_path, options, message):
    with pytest.raises(torchlmb.InputError, match=message):
        run(**({"model": model_of(), "scenarios": ramp(3), "out": tmp_path / "s"} | options))
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(
        ImportError, match=r"sweeps need zarr: in torchlmb's folder, pip install '\.\[sweep\]'"
    ):
        run(model_of(), ramp(3), tmp_path / "s")


def test_importing_the_package_loads_none_of_the_extra():
    code = "import sys, torchlmb.cli; print({'xarray', 'zarr', 'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
