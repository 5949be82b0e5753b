import html
import re
import shutil
from dataclasses import replace

import pytest

from sojourn.config import load_config
from sojourn.controllers.decision import Decision
from sojourn.replay import replay, session
from sojourn.runtime.plan import Plan
from sojourn.text.routes import shown_route
from tests.replay.report.traffic import QUICK, SLOW, figures, mixed, sojourn, write_trace


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    trace = write_trace(folder / "<i>$x$.csv", [*mixed(), ("bad", 1, "GET /?token=secret")])
    config = folder / "sojourn.yaml"
    config.write_text("classes:\n  </pre><b>x</b>:\n    match: /nothing\n")
    figures(trace, "--slots", 2, "--config", config, "--html", folder / "report.html")
    return folder / "report.html"


def pasted(report):
    text = re.search(r'<pre id="config">(.*)</pre>', report.read_text("utf-8"), re.DOTALL)[1]
    return html.unescape(text)


def test_the_config_to_paste_is_valid_with_and_without_the_learned_plan(report, tmp_path):
    path = tmp_path / "pasted.yaml"
    for text in (pasted(report), re.sub(r"# (?=thresholds|slopes|offsets)", "", pasted(report))):
        path.write_text(text)
        assert sojourn("check", path).exit_code == 0
    config = load_config(path)
    assert (config.slots, config.policy) == (2, "auto")
    levers = config.offsets or config.slopes
    assert levers[0] > levers[-1]


def test_a_plan_of_offsets_is_shown_as_one(tmp_path, monkeypatch):
    plan = Plan("boost", (0.2,), (1.0, 1.0), offsets=(1.5, 0.0))

    def ending_on_boost(*arguments, **options):
        run = replay(*arguments, **options)
        decisions = [*run.decisions, Decision(20.0, "adopted", "why", plan)]
        return replace(run, stats=replace(run.stats, plan=plan), decisions=decisions)

    monkeypatch.setattr(session, "replay", ending_on_boost)
    page = tmp_path / "report.html"
    figures(write_trace(tmp_path / "t.csv", mixed(600)), "--slots", 2, "--html", page)
    text = page.read_text("utf-8")
    assert "time waited + offset" in text and '<td data-label="offset">1.50 s</td>' in text
    assert "# offsets: [1.5, 0.0]" in pasted(page) and "slopes" not in pasted(page)


def test_many_policies_with_a_quantum(tmp_path):
    page = tmp_path / "report.html"
    names = ["srpt", "las", "ps", "sjf", "lcfs", "random", "rs", "auto"]
    policies = (f"--policy={name}" for name in names)
    trace = write_trace(tmp_path / "t.csv", mixed(300))
    figures(trace, "--slots", 2, "--quantum", "50ms", "--html", page, *policies)
    text = page.read_text("utf-8")
    assert all(f"<td>{name}</td>" in text for name in names)
    assert "best of the others" in text
    assert "quantum: 0.05" in pasted(page)


def test_no_query_string_reaches_the_page(report):
    assert "secret" not in report.read_text("utf-8")


@pytest.mark.parametrize(
    ("rows", "config"),
    [
        ([(0, 0, "")], ""),
        ([(0, 1, "GET /health")] * 3, "classes: {health: {match: /health, bypass: true}}"),
        (mixed(200), "timeout: 0"),
    ],
)
def test_a_log_with_nothing_to_gain_still_gets_a_page(tmp_path, rows, config):
    (tmp_path / "c.yaml").write_text(config)
    page = tmp_path / "report.html"
    trace = write_trace(tmp_path / "t.csv", rows)
    figures(trace, "--slots", 1, "--config", tmp_path / "c.yaml", "--html", page)
    assert "<h1>No gain" in page.read_text("utf-8")
    assert "policy: fcfs" in pasted(page)


@pytest.mark.service("chromium")
def test_in_a_browser_routes_stay_text_and_nothing_is_fetched(report):
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 400, "height": 800})
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(report.as_uri())

        assert page.title() == "sojourn replay of <i>$x$.csv"
        assert page.inner_text("h1").startswith("auto cuts the mean wait by")
        # The quick route wins and the slow one loses, in that order.
        assert page.locator(".routes code").all_text_contents() == list(
            map(shown_route, [QUICK, SLOW])
        )
        assert page.locator("script, b, i, [onerror]").count() == 0
        assert "</pre><b>x</b>" in page.inner_text("#config")
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
        assert drawn == [True] * 5
        widths = page.evaluate("[...document.images].map(i => [i.width, i.naturalWidth])")
        assert all(0.8 * natural < width <= 400 for width, natural in widths)
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        overflows = "[...document.querySelectorAll('table')].map(t => t.scrollWidth > 400)"
        assert not any(page.evaluate(overflows))
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert complaints == []
        browser.close()
