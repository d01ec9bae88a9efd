"""The report in a real browser, on a phone and on a desktop: `make test-browser`."""

import os
import shutil

import pandas as pd
import pytest
from cases import OVARIAN
from playwright.sync_api import sync_playwright

import bilevel_exact as bx

LONG = "designs_of_the_second_heuristic_with_a_population_of_two_hundred_and_no_restarts.csv"
SCRIPTS = ["遺伝的アルゴリズム", "الخوارزمية", "<script>alert(1)</script>$x^2$"]


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "install Chromium, or name a copy of it or of Chrome in CHROMIUM"
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    table = pd.read_csv(OVARIAN).rename(columns={"age": "年齢", "resid.ds": LONG})
    result = bx.solve(table, name=LONG, threads=1)
    designs = {name: result.front[k] for k, name in enumerate([LONG, *SCRIPTS])}
    path = tmp_path_factory.mktemp("page") / "report.html"
    bx.report(result, designs, baselines="random", seeds=2, out=path)
    return path


@pytest.fixture(params=[360, 1280])
def page(request, browser, report):
    """With every section open. It may fetch nothing, run nothing and log nothing."""
    opened = browser.new_page(viewport={"width": request.param, "height": 800}, offline=True)
    events = []
    opened.on("request", lambda sent: events.append(sent.url))
    for kind in ("console", "dialog", "pageerror"):
        opened.on(kind, lambda event: events.append(repr(event)))
    opened.goto(report.as_uri())
    for summary in opened.locator("summary").all():
        summary.click()
    yield opened
    opened.close()
    assert [event for event in events if not event.startswith("data:")] == [report.as_uri()]


def test_only_tables_scroll_sideways(page):
    width = page.viewport_size["width"]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for element in page.locator("h1, p, li, img, .scroll").all():
        box = element.bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= width


def test_the_pictures_load_and_their_text_is_legible(page):
    sizes = page.eval_on_selector_all("img", "all => all.map(i => [i.naturalWidth, i.width])")
    assert len(sizes) > page.locator("figure").count() >= 3
    for natural, shown in sizes:
        assert natural > 0
        assert 10 * 96 / 72 * shown / natural >= 10  # text of 10 points, in pixels


def test_the_legends_are_text_in_any_script(page):
    legend = page.locator("figcaption").nth(1)
    for name in (LONG, *SCRIPTS, "point 5 (compromise)"):
        assert legend.get_by_text(name, exact=True).is_visible()


def test_the_chosen_row_stands_out(page):
    colour = "row => getComputedStyle(row).backgroundColor"
    rows = page.locator("table.points tbody tr")
    colours = [row.evaluate(colour) for row in rows.all()]
    assert [k for k, value in enumerate(colours, 1) if value != colours[0]] == [5]
