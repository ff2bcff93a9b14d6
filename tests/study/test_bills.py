"""Calibrated bills, who bears them, and how sure that is. The two-bus case has LMPs of 17 and 40 $/MWh."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchlmb
from tests.study.files import DEMAND, GEOIDS, HOUSEHOLDS, INCOME, LMP, SLOPE
from torchlmb import DCOPF, CostOfService, InputError, PassThrough, Wholesale, run_study
from torchlmb.study.analysis import complete
from torchlmb.study.bills.utilities import read_utilities
from torchlmb.study.overview import cautions

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.Notice")

MEAN_LMP = 35.4  # over households
COUNTS, INCOMES = np.array([2e4, 6e4, 2e4]), np.array([9e4, 6e4, 2e4])


@pytest.fixture
def tracts(two, folder):
    """A study of three tracts, with any further columns."""
    table = torchlmb.read_tracts(folder / "census.csv").loc[GEOIDS]
    locations = torchlmb.read_locations(folder / "locations.csv", two[0])

    def study(columns=None, tariff=None, **terms):
        households = torchlmb.assign_tracts(two[0], table.assign(**columns or {}), locations)
        return run_study(DCOPF(two[0]), households, tariff, **terms)

    return study


@pytest.mark.parametrize(
    ("tariff", "price"),
    [
        (None, 180 + LMP - MEAN_LMP),
        (PassThrough(margin=0.1), 180 + LMP + 0.1 * DEMAND - MEAN_LMP - 8.4),
        (CostOfService([1, 1]), [180, 180]),
        (CostOfService([1, 1], per_bus=True), 180 + LMP - MEAN_LMP),
    ],
)
def test_the_retail_price_includes_the_fixed_charge(two, tariff, price):
    study = run_study(DCOPF(two[0]), two[1], tariff, retail_price=20, fixed_charge=10, household_kwh=6000)
    assert_allclose(study.buses["price"], price)
    assert_allclose(study.buses["monthly_bill"], np.array(price) / 2 + 10)
    assert_allclose(study.who["monthly_bill"][0], 100)
    assert_allclose(study.model(two[0].demand), study.buses["monthly_bill"] * 12 / INCOME)
    assert_allclose(study.buses["burden"], study.buses["monthly_bill"] * 12 / INCOME)


def test_new_load_costs_households_only_its_effect_on_prices(two):
    buses = run_study(DCOPF(two[0]), two[1], retail_price=20, fixed_charge=10, household_kwh=6000).buses
    assert_allclose(buses["household_cost_per_mw"], HOUSEHOLDS * 6 * SLOPE)
    assert_allclose(buses["mean_burden_per_mw"], HOUSEHOLDS * 6 * SLOPE / INCOME / HOUSEHOLDS.sum())


def test_the_islands_households_alone_use_more():
    network, households = torchlmb.demo_island()
    study = run_study(DCOPF(network), households, residential_share=0.35)
    more = torch.zeros(12).double()
    more[8] = 1e-3 * 12_400 / 8760

    def burden(step):
        return study.model.opf(network.demand + step).lmp[8] * (0.35 * 11 + step[8]) * 8760 / 12_400 / 41_000

    assert_allclose(study.buses["lmb_per_household_mwh"][9], (burden(more) - burden(-more)) / 2e-3)
    assert study.buses["lmb_per_household_mwh"][9] == pytest.approx(0.007792, abs=5e-7)


def test_weighted_by_households_the_islands_buses_4_and_5_raise_burden():
    network, households = torchlmb.demo_island()
    buses = run_study(DCOPF(network), households).buses.loc[[4, 5]]
    assert (buses["lmb_to_others"] < 0).all()
    assert (buses[["household_cost_per_mw", "mean_burden_per_mw"]] > 0).all(axis=None)


@pytest.mark.parametrize("tariff", [None, CostOfService(["West", "East"])])
def test_each_utility_meets_its_own_terms(two, folder, tariff):
    (folder / "u.csv").write_text(
        "bus,utility,retail_price,fixed_charge,household_kwh\n3,East,30,5,\n7,West,,0,12000\n"
    )
    utilities = read_utilities(folder / "u.csv", two[0], decimal=None)
    study = run_study(DCOPF(two[0]), two[1], tariff, utilities=utilities, retail_price=10, household_kwh=6000)
    assert_allclose(study.buses["monthly_bill"], [100, 150])
    assert_allclose(study.buses["price"], [100, 290])
    assert study.who.query("by == 'utility'").set_index("group")["monthly_bill"].round(6).to_dict() == {
        "East": 150,
        "West": 100,
    }
    with pytest.raises(InputError, match="no retail_price for 'West'"):
        run_study(DCOPF(two[0]), two[1], tariff, utilities=utilities, household_kwh=6000)
    with pytest.raises(InputError, match="no household_kwh for 'East'"):
        run_study(DCOPF(two[0]), two[1], tariff, utilities=utilities, retail_price=10)


def test_use_by_tract_and_a_discount(tracts):
    terms = {"fixed_charge": 10, "discount_percent": 25, "discount_below": 30_000, "household_kwh": 5000}
    study = tracts({"household_kwh": [9000, np.nan, 3000]}, PassThrough(100), **terms)
    mwh, paid = np.array([9, 5, 3]), np.array([1, 1, 0.75])
    bills = paid * (mwh * [117, 140, 140] + 120)
    assert_allclose(study.tracts["monthly_bill"], bills / 12)
    assert_allclose(study.tracts["burden"], bills / INCOMES)
    assert_allclose(study.tracts["demand_mw"], COUNTS * mwh / 8760)
    assert_allclose(study.tracts["lmb"], paid * mwh / DEMAND[[0, 1, 1]] * [119, 160, 160] / INCOMES)
    assert_allclose(study.buses["burden"][3], COUNTS[1:] @ bills[1:] / (COUNTS[1:] @ INCOMES[1:]))
    assert_allclose(study.buses["household_cost_per_mw"][3], (COUNTS * paid * mwh)[1:].sum() * 0.2)
    more = COUNTS[1:] @ (paid * (140 + mwh * 0.2 * 8e4 / 8760))[1:]  # each uses 1 MWh more
    assert_allclose(study.buses["lmb_per_household_mwh"][3], more / (COUNTS[1:] @ INCOMES[1:]))
    assert "counted at household_kwh: 1" in " ".join(study.notices)


def test_others_pay_for_a_discount_by_bracket(tracts, folder):
    brackets = torchlmb.read_brackets(folder / "s1901.csv")
    terms = {"retail_price": 20, "household_kwh": 6000, "discount_percent": 40, "discount_below": 10_000}
    study = tracts(tariff=CostOfService([1, 1]), brackets=brackets, **terms)
    full = 100 / (1 - 0.05 * 0.4)
    assert_allclose(study.brackets["monthly_bill"], np.array([1, 1, 0.6, 1]) * full)
    assert_allclose(study.tracts["monthly_bill"], np.array([1, 1, 0.9]) * full)
    assert_allclose(study.who.loc[0, ["monthly_bill", "share_above"]].astype(float), [100, 0.05])


def test_who(tracts):
    columns = {"flag": ["no", np.nan, "yes"]}
    who = tracts(columns, CostOfService([1, 1]), retail_price=30, household_kwh=6000, group_by=["flag"]).who
    assert who[["by", "group"]].to_numpy().tolist() == [
        ["all", "all households"],
        *(["income band", band] for band in ("under $25,000", "$50,000 to $74,999", "$75,000 to $99,999")),
        ["county", "06001"],
        *(["flag", value] for value in ("no", "yes", "not given")),
    ]
    assert_allclose(who["burden"], 1800 / np.array([58e3, 2e4, 6e4, 9e4, 58e3, 9e4, 2e4, 6e4]))
    assert_allclose(who["share_above"], [0.2, 1, 0, 0, 0.2, 0, 1, 0])


def test_a_column_of_many_numbers_is_cut_into_fifths(tracts, monkeypatch):
    monkeypatch.setattr("torchlmb.study.who._MOST_VALUES", 2)
    who = tracts({"poor": ["12%", "3%", "100%"]}, group_by="poor").who
    assert who.query("by == 'poor'")["group"].tolist() == ["3", "12", "100"]


@pytest.mark.parametrize(
    ("cells", "groups"),
    [
        (["0.9", "-999", "0.2"], {"0.2": 2e4, "0.9": 2e4, "not given": 6e4}),
        ([0.9, -666666666, 0.2], {"0.2": 2e4, "0.9": 2e4, "not given": 6e4}),
        (["250,000+", "N", "2,500-"], {"2,500": 2e4, "250,000": 2e4, "not given": 6e4}),
        (["0,125", "10,5", "9,5"], {"0.125": 2e4, "9.5": 2e4, "10.5": 6e4}),
        (["Y", "N", "y"], {"N": 6e4, "Y": 4e4}),
        (["Yes", "-999", "YES"], {"Yes": 4e4, "not given": 6e4}),
        ([np.nan] * 3, {"not given": 1e5}),
    ],
)
def test_a_code_for_no_figure_is_in_no_group(tracts, monkeypatch, cells, groups):
    monkeypatch.setattr("torchlmb.study.who._MOST_VALUES", 1)
    who = tracts({"index": cells}, group_by="index").who.query("by == 'index'")
    assert list(zip(who["group"], who["households"], strict=True)) == list(groups.items())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (
            {"household_kwh": 1178},
            "a year's use in kWh, so 1178 is implausible. For 1178 kWh a month, give 14136",
        ),
        ({"household_kwh": 6}, "For 6 MWh, give 6000"),
        ({"columns": {"household_kwh": [1100, 1200, 1600]}}, "A tract's household_kwh is a year's use"),
        ({"retail_price": 0.2}, "For $0.2 a kWh, give 20"),
        ({"retail_price": 200}, "For 200 $/MWh, give 20"),
        (
            {"utilities": pd.DataFrame({"utility": ["a", "b"], "retail_price": [0.3, np.nan]}, [7, 3])},
            "The retail_price of 'a' is in cents a kWh",
        ),
        ({"fixed_charge": 144}, "the fixed charge is more than the whole bill"),
    ],
)
def test_a_term_in_another_unit_is_a_caution(tracts, terms, words):
    real = {"retail_price": 20, "household_kwh": 6000}
    assert not cautions(tracts(**real))
    study = tracts(**real | terms)
    assert words in cautions(study)[0]
    assert cautions(study)[0] in study.notices


def test_an_option_that_the_tables_override_is_named(tracts):
    utilities = pd.DataFrame({"utility": ["a", "b"], "retail_price": 30, "fixed_charge": [5, np.nan]}, [7, 3])
    terms = {"retail_price": 20, "fixed_charge": 9, "household_kwh": 6000}
    notices = tracts({"household_kwh": 7000}, utilities=utilities, **terms).notices
    assert [each.split()[0] for each in notices if "is not used" in each] == ["retail_price", "household_kwh"]


def test_margins_of_error(tracts):
    study = tracts({"income_margin": [9e3, 1.2e4, 2.5e4], "households_margin": [0, 600, 500]})
    bill = study.tracts["monthly_bill"].to_numpy() * 12
    assert_allclose(study.tracts["burden_low"], bill / [99e3, 72e3, 45e3])
    assert_allclose(study.tracts["burden_high"], [bill[0] / 81e3, bill[1] / 48e3, np.inf])
    margin = np.array([2e4 * 9e3, np.linalg.norm([6e4 * 1.2e4, 6e4 * 600, 2e4 * 2.5e4, 2e4 * 500])])
    total, bills = HOUSEHOLDS * INCOME, 8760 * LMP * DEMAND
    assert_allclose(
        study.buses[["burden_low", "burden_high"]].T, [bills / (total + margin), bills / (total - margin)]
    )


@pytest.mark.parametrize("missing", [np.nan, 0])
def test_a_missing_margin_gives_no_interval(tracts, missing):
    study = tracts({"income_margin": [9e3, 1.2e4, missing], "households_margin": 100})
    assert study.tracts["burden_low"].isna().tolist() == [False, False, True]
    assert study.buses["burden_high"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"retail_price": 0}, "retail_price must be positive"),
        ({"retail_price": "20"}, "must be a number"),
        ({"fixed_charge": -1}, "fixed_charge must be finite and not negative"),
        ({"discount_percent": 30}, "go together"),
        ({"discount_percent": 100, "discount_below": 1e4}, "under 100"),
        ({"tariff": Wholesale(), "retail_price": 20}, "cannot go with Wholesale"),
        ({"utilities": pd.DataFrame({"utility": ["a"]})}, "indexed by the network's bus ids"),
        (
            {"utilities": pd.DataFrame({"utility": "a", "fixed_charge": [1, -1]}, [7, 3])},
            "at bus 3: fixed_charge",
        ),
        ({"group_by": ["flag"]}, "no column of the tracts"),
        ({"threshold": 6}, "fraction of income"),
        ({"columns": {"household_kwh": [1, 0, 1]}}, "household_kwh must be positive"),
    ],
)
def test_wrong_terms_are_named(tracts, terms, words):
    with pytest.raises(InputError, match=words):
        tracts(**terms)


def test_a_study_stored_without_the_new_results_gets_them(tracts):
    study = tracts(residential_share=0.5)
    old = replace(study, buses=study.buses.iloc[:, :11], tracts=study.tracts.iloc[:, :11])
    del vars(old)["billed"], vars(old)["groupings"]
    again = complete(pickle.loads(pickle.dumps(old)))
    pd.testing.assert_frame_equal(again.buses, study.buses)
    pd.testing.assert_frame_equal(again.tracts, study.tracts)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(study)).who, study.who)
