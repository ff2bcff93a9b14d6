import csv
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torchlmb
from tests.study.files import DEMAND, HOUSEHOLDS, LMP, WEIGHT
from torchlmb import DCOPF, run_study
from torchlmb.study.report.causes import causes, upgrades

NAMES = (
    *("=1+1", "<script>document.title='ran'</script>", "+A1", "-A1", "@SUM(A1)", " =A1", "'quoted"),
    *('a, "b"', "{{ 7*7 }}", "Kāne‘ohe", "<img src=x>", "NA"),
)

# Clicks headings, and leaves what the page then shows in its title.
PROBE = """<script>
const column = (n) => {
  document.querySelector(`#buses th:nth-child(${n}) button`).click();
  return [...document.querySelectorAll(`#buses td:nth-child(${n})`)].map((cell) => cell.textContent);
};
addEventListener("load", () => { document.title = JSON.stringify({
  title: document.title, rising: column(4), falling: column(4), signed: column(9), names: column(2),
  images: [...document.images].map((image) => image.naturalWidth > 0),
}); });
</script>"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The demo island under awkward names."""
    network, households = torchlmb.demo_island()
    network = replace(network, name=r"$\no$ </title>", buses=replace(network.buses, names=NAMES))
    study, folder = run_study(DCOPF(network), households), tmp_path_factory.mktemp("report")
    torchlmb.write_study(study, folder)
    return study, folder


def test_cells_are_not_formulas_and_read_back_exactly(written):
    study, folder = written
    (_, *rows), (_, *matrix) = (
        csv.reader((folder / name).read_text("utf-8").splitlines()) for name in ("buses.csv", "lmb.csv")
    )
    assert not any(re.match(r"\s*[=+@-]", row[1]) for row in rows)
    assert tuple(row[1].removeprefix("'") for row in rows) == NAMES
    numbers = [[float(cell or "nan") for cell in row[2:]] for row in rows]
    assert_array_equal(numbers, study.buses.drop(columns="name"))
    assert_array_equal([list(map(float, row[1:])) for row in matrix], study.lmb.to_frame())


def test_the_page_stands_alone_and_escapes_names(written):
    page = (written[1] / "report.html").read_text("utf-8")
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^#][^"]*)', page)} == {"data:"}
    assert (page.count("<script"), page.count("<img"), page.count("</title>")) == (1, 7, 1)
    assert "{{ 7*7 }}" in page


def test_the_table_sorts_in_a_browser(written, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    study, folder = written
    page = tmp_path / "page.html"
    page.write_text((folder / "report.html").read_text("utf-8") + PROBE, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync disable-background-networking"
    flags += " disable-component-update dump-dom" + " no-sandbox" * (
        hasattr(os, "geteuid") and not os.geteuid()
    )
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([*command, page.as_uri()], capture_output=True, encoding="utf-8", timeout=120).stdout
    shown = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    counts = [f"{count:,.0f}" for count in sorted(study.buses["households"])[1:]]
    assert shown["rising"] == counts == shown["falling"][::-1]
    signed = [float(cell.replace("−", "-")) for cell in shown["signed"]]
    assert signed == sorted(signed)
    assert sorted(shown["names"]) == sorted(NAMES[1:])
    assert shown["title"] == r"Energy burden: $\no$ </title>"
    assert shown["images"] == [True] * 7


def test_causes_and_upgrades_have_their_closed_form(two):
    study, part = run_study(DCOPF(two[0]), two[1]), HOUSEHOLDS / HOUSEHOLDS.sum()
    slack = LMP @ DEMAND / DEMAND.sum()
    rows = causes(study, worst=1)
    for row, price in zip(rows, (slack, LMP - slack, LMP), strict=True):
        burden = price * DEMAND * WEIGHT
        assert_allclose([row["mean"], row["worst"]], [part @ burden, burden[1]])
    assert rows[1]["cause"] == "Congestion on the link from bus 7 to bus 3"
    (best,), ties = upgrades(study)
    assert ties == 1
    assert_allclose([best["relief"], best["saving"]], [part @ ([-0.1, 0.2] * DEMAND * WEIGHT), 22.85 * 8760])
