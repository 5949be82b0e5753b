"""The status page of a real proxy, in Chromium."""

import shutil
import socket
from contextlib import ExitStack

import pytest

from tests.dashboards.loaded import SLOTS, proxy

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.service("chromium")

NAMES = ["<img src=x onerror=document.title='hit'>", '</td></main><b>"東京" &amp;</b>']
ROUTE = "GET /<script>document.title='hit'</script>"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def visit(stack, loaded):
    """The page, and the lists that collect its requests and what its console says."""
    driver = stack.enter_context(playwright.sync_playwright())
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    stack.callback(browser.close)
    page = browser.new_page(viewport={"width": 400, "height": 800})
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(f"http://127.0.0.1:{loaded.admin}/")
    return page, requests, complaints


def shows(page, selector, text):
    playwright.expect(page.locator(selector)).to_contain_text(text, timeout=30_000)


def test_it_follows_an_outage_keeps_names_as_text_and_says_when_it_is_stale(stack, tmp_path):
    classes = {NAMES[0]: {"match": "/quick"}, NAMES[1]: {"match": "/other", "slope": 2}}
    classes["a_name_that_is_very_long_and_has_nowhere_to_break_at_all"] = {"match": "/long"}
    settings = {"classes": classes, "target": {"within": 60}, "proxy": {"outage_timeout": 60}}
    loaded = stack.enter_context(proxy(tmp_path, slow=ROUTE, **settings))
    loaded.learn()
    page, requests, complaints = visit(stack, loaded)
    shows(page, "#replayed", "not measured")
    shows(page, "#served", f"{loaded.statuses[200]:,}")
    shows(page, "ol", "Changed the plan")
    assert "Upstream" not in page.locator("#banners").inner_text()
    page.set_viewport_size({"width": 660, "height": 800})  # where the table scrolls
    page.locator(".wide:has(.classes)").evaluate("box => { box.focus(); window.box = box }")

    for _ in range(SLOTS + 3):
        client = stack.enter_context(socket.create_connection(("127.0.0.1", loaded.running.port)))
        client.sendall(b"GET /<b>held</b> HTTP/1.1\r\nHost: shop.test\r\nX-Work: 600\r\n\r\n")
    shows(page, "#waiting", "3")
    shows(page, "#running", f"{SLOTS} of {SLOTS}")
    shows(page, "#peak", "recent peak 3")

    # By now the script has parsed and shown a fetched copy.
    names = page.locator(".classes bdi").all_text_contents()
    assert names == [cls["name"] for cls in loaded.status()["classes"]]
    assert names[:2] == NAMES and "size-0" in names
    assert page.evaluate("document.activeElement === box")
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.title() == "sojourn status"
    assert page.locator("main script, img, b, [onerror]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    page.set_viewport_size({"width": 1024, "height": 800})
    assert page.evaluate("box.scrollWidth <= box.clientWidth")
    assert set(requests) == {page.url}
    assert complaints == []

    shows(page, "#banners", f"Upstream {loaded.upstream.url} seems hung")

    # Selecting text holds the figures still, but hides no trouble.
    page.evaluate("getSelection().selectAllChildren(document.querySelector('h1'))")
    loaded.upstream.process.kill()
    loaded.running.process.terminate()
    shows(page, "#banners", f"Upstream {loaded.upstream.url} is down")
    shows(page, "#banners", "Draining")
    shows(page, "#pulse", "paused")
    loaded.running.process.kill()
    shows(page, "#pulse", "no answer")
    shows(page, "#waiting", "3")
    assert page.evaluate("getSelection().toString()").strip() == page.locator("h1").inner_text()
