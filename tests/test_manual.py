"""The README's code is run as it stands, and the manual's links lead somewhere."""

import re
from pathlib import Path

import pytest
from torch.testing import assert_close

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(page):
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M):
        exec(block, names)
    return names


def test_the_readme():
    names = run("README.md")
    assert_close(names["lmb"], names["same"], rtol=1e-9, atol=1e-15)
    assert_close(names["summary"].own, names["lmb"].diag(), rtol=1e-9, atol=1e-15)
    assert names["limit"].grad.abs().max() > 0


def test_the_page_on_the_opf():
    names = run("docs/opf.md")
    assert names["solution"].lmp.tolist() == pytest.approx([17, 40])
    assert names["masked"].solved.tolist() == [True, False]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_pages_on_markets():
    names = run("docs/security.md")
    assert names["secure"].solution.lmp.tolist() == pytest.approx([17, 40])
    assert (names["secure"].monitored.tolist(), names["secure"].outages.tolist()) == ([-1, 0], [-1, 1])
    assert names["limited"].shadow_prices.tolist() == pytest.approx([29, 0])
    assert names["cases"].lmp[2].tolist() == pytest.approx([12, 50])
    names = run("docs/horizons.md")
    assert names["solution"].lmp[:, 1].tolist() == pytest.approx([28.4634, 35.14])


def test_the_page_on_expected_prices():
    names = run("docs/spread.md")
    assert (names["lmp"].item(), names["slope"].item()) == pytest.approx((12.5, 1))
