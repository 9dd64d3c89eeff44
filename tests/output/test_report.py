"""The report in a real browser. Set DIA_SCREENSHOTS to a folder to keep the pictures."""

import asyncio
import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from dia_agent import Agent, Reader, worlds
from examples.dose_response import Polynomial

from ..adapters.test_cli import METRICS, SHOP, harmed, hostile_log
from ..helpers import experiment, feed
from ..services import missing
from ..stages import STAGES, at_stage

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def opened(path, width):
    """A file, or the URL of a live page."""
    url = path.as_uri() if isinstance(path, Path) else path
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
        page.goto(url)
        if isinstance(path, Path) and (folder := os.environ.get("DIA_SCREENSHOTS")):
            page.screenshot(path=Path(folder, f"{path.stem}-{width}.png"), full_page=True)
        assert [what.url for what in happened] == [url]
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
        assert page.inner_text("h1").startswith("The treatment raises the outcome")
        assert page.locator(".dot").count() > 5 and page.locator("svg").count() == 3


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1000])
def test_a_hundred_instruments_stay_legible(dia, sqlite, tmp_path, width):
    asyncio.run(log_of(worlds.iv(100), sqlite, 4000))
    dia("report", "--database", sqlite, "-o", "hundred.html")
    with opened(tmp_path / "hundred.html", width) as page:
        assert page.locator("figcaption").last.locator("span").count() == 9
        assert page.locator(".nudges bdi:visible").count() == 8
        page.click("summary")
        assert page.locator(".nudges bdi:visible").count() == 100


@pytest.mark.slow
def test_a_curve_is_plotted_for_an_estimator_that_has_one(dia, sqlite, tmp_path):
    asyncio.run(log_of(worlds.cubic(), sqlite, 2000, estimator="neural"))
    dia("report", "--database", sqlite, "-o", "curve.html")
    with opened(tmp_path / "curve.html", 1000) as page:
        assert "The outcome by dose" in page.locator("h2").all_inner_texts()
        heights = page.locator(".curve polyline").get_attribute("points").split()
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
        assert {"Other metrics", "Guardrail: left"} <= set(page.locator("h2").all_inner_texts())


def test_no_data_yet(dia, sqlite, tmp_path):
    asyncio.run(log_of(worlds.segments(), sqlite, 0))
    dia("report", "--database", sqlite)
    with opened(tmp_path / "dia-simulation.html", 1000) as page:
        assert page.inner_text("h1").startswith("We cannot say yet")
        assert "Nobody is enrolled yet" in page.inner_text(".verdict")


# The words of every cell that the browser has had to break over two lines.
BROKEN_WORDS = """() => {
    const broken = [], nodes = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (nodes.nextNode()) for (const word of nodes.currentNode.data.matchAll(/[a-z]+/gi)) {
        const range = new Range();
        range.setStart(nodes.currentNode, word.index);
        range.setEnd(nodes.currentNode, word.index + word[0].length);
        if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) broken.push(word[0]);
    }
    return broken;
}"""


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES)
def test_each_stage_leads_with_the_decision(sqlite, tmp_path, stage):
    asyncio.run(at_stage(sqlite, stage))
    report = Reader(sqlite).report()
    kinds = {"early": "too_early", "running": "go_on", "finished": "conclusive"}
    assert report.status.verdict.kind == kinds.get(stage, "do_not_trust")
    for width in (1000, 390):
        with opened(report.save(tmp_path / f"{stage}.html"), width) as page:
            assert page.inner_text(".verdict b") == report.status.verdict.title
            assert page.locator(".verdict").bounding_box()["y"] < 100
            assert page.evaluate(BROKEN_WORDS) == []
            uptake = page.locator(".nudges tr", has_text="streak").inner_text()
            assert (
                25 < float(re.search(r"([\d.]+)%", uptake)[1]) < 55
            )  # Also with no window closed.
            assert ("The first windows close on" in page.inner_text(".facts")) == (stage == "early")


def layers(page):
    """Each nudge's colour and the height of its layer's left edge, in the policy's chart."""
    chart = page.partition('class="plot layers"')[2].partition("</svg>")[0]
    found = re.findall(
        r'points="0.00,([\d.]+) .* 0.00,([\d.]+)" fill="(#\w+)".*<title>(.*?)</', chart
    )
    return {name: (colour, float(low) - float(high)) for low, high, colour, name in found}


async def test_the_policy_s_chart_is_of_all_users_and_keeps_its_colours(sqlite):
    async with Agent(experiment(budget=10**5), sqlite, worker=False) as agent:
        rare = np.arange(3000) % 6 == 0  # In step with a sample of 500.
        users = (
            {"unit_id": n, "eligible": ["email" if one else "banner"]} for n, one in enumerate(rare)
        )
        await agent.assign_many(users)
        before = layers(Reader(sqlite).report().html)
        assert [round(before[name][1]) for name in ("none", "banner", "email")] == [0, 83, 17]
        await agent.assign_many({"unit_id": -n, "eligible": ["none"]} for n in range(1, 9000))
    after = layers(Reader(sqlite).report().html)
    assert all(after[name][0] == before[name][0] for name in before) and after["none"][1] > 70
