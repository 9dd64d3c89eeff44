"""The report in a real browser. Set DIA_SCREENSHOTS to a folder to keep the pictures."""

import asyncio
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from dia_agent import Agent, Reader, worlds
from examples.dose_response import Polynomial

from ..helpers import feed
from ..services import missing
from .test_cli import METRICS, SHOP, harmed, hostile_log

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def opened(path, width):
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None) or missing(
        "Chromium", "chromium"
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": 800})
        happened = []
        for event in ("request", "dialog", "pageerror", "console"):
            page.on(event, lambda what: happened.append(what))
        page.goto(path.as_uri())
        if folder := os.environ.get("DIA_SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{path.stem}-{width}.png"), full_page=True)
        assert [what.url for what in happened] == [path.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not {"nan", "inf", "None"} & set(page.inner_text("body").split())
        yield page
        browser.close()


async def log_of(world, url, users, **fields):
    experiment = world.experiment(seed=0, search={"steps": 0}, **fields)
    async with Agent(experiment, url, worker=False) as agent:
        for start in range(0, users, 1000):
            await agent.reoptimize()
            await feed(agent, world, start, start + 1000)


@pytest.mark.slow
def test_users_text_stays_text(dia, sqlite, tmp_path):
    asyncio.run(hostile_log(sqlite))
    dia("report", "--database", sqlite, "-o", "hostile.html")
    with opened(tmp_path / "hostile.html", 1000) as page:
        assert page.locator("script").count() == 0
        assert "<script>alert(1)</script>" in page.inner_text("body")
        assert page.inner_text("body").startswith("The treatment raises the outcome by about")
        assert page.locator(".dot").count() > 5 and page.locator("svg").count() == 2


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1000])
def test_a_hundred_instruments_stay_legible(dia, sqlite, tmp_path, width):
    asyncio.run(log_of(worlds.iv(100), sqlite, 4000))
    dia("report", "--database", sqlite, "-o", "hundred.html")
    with opened(tmp_path / "hundred.html", width) as page:
        assert page.locator("figcaption").last.locator("span").count() == 9
        assert page.locator("table:not(.effects) td.name bdi:visible").count() == 12
        page.click("summary")
        assert page.locator("table:not(.effects) td.name bdi:visible").count() == 100


@pytest.mark.slow
def test_a_curve_is_plotted_for_an_estimator_that_has_one(dia, sqlite, tmp_path):
    asyncio.run(log_of(worlds.cubic(), sqlite, 2000, estimator="neural"))
    dia("report", "--database", sqlite, "-o", "curve.html")
    with opened(tmp_path / "curve.html", 1000) as page:
        assert page.locator("h2").first.inner_text() == "The outcome by dose"
        heights = page.locator("polyline").first.get_attribute("points").split()
        first, middle, last = (100 - float(heights[at].split(",")[1]) for at in (0, 12, -1))
        assert middle - first > 2 * (last - middle) > 0  # Steep, and then nearly flat.


def test_a_log_without_the_estimator_s_code_says_that_its_predictions_are_linear(sqlite):
    asyncio.run(log_of(worlds.cubic(), sqlite, 1000, estimator=Polynomial()))
    page = Reader(sqlite).report().html
    assert "the log holds no code" in page and "The outcome by dose" not in page


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1000])
def test_metrics_and_guardrails(dia, sqlite, tmp_path, width):
    (tmp_path / "e.toml").write_text(SHOP + METRICS)
    asyncio.run(harmed(sqlite, tmp_path / "e.toml"))
    dia("report", "--database", sqlite, "-o", "guarded.html")
    with opened(tmp_path / "guarded.html", width) as page:
        assert "dia pause trial --instrument banner" in page.inner_text(".warnings")
        assert page.inner_text("tr.harm").startswith("banner: clear harm")
        assert page.locator("h2").all_inner_texts()[:2] == ["Other metrics", "Guardrail: left"]


def test_no_data_yet(dia, sqlite, tmp_path):
    asyncio.run(log_of(worlds.segments(), sqlite, 0))
    dia("report", "--database", sqlite)
    with opened(tmp_path / "dia-simulation.html", 1000) as page:
        assert page.inner_text("h1").startswith("We cannot say yet")
        assert "0 complete samples" in page.inner_text(".warnings")
