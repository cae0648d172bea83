import re
import shutil
from dataclasses import replace

import pytest

from benchmarks.service_rig import ENDLESS
from tests.service.cases import small_scan

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>knee</b>"


@pytest.fixture
def page():
    expect.set_options(timeout=90_000)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        opened = browser.new_page(viewport={"width": 1400, "height": 900})
        opened.set_default_timeout(90_000)
        yield opened
        browser.close()


def test_the_status_page(page, server, service, http, tmp_path):
    url, requested, problems = server.connection["url"], [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("pageerror", problems.append)
    done = service.submit(replace(small_scan(), notes=[f"warning: {MARKUP}"]), name=MARKUP)
    failed = service.submit(small_scan(), name="too slow", time_limit=0.1, **ENDLESS)
    running = service.submit(small_scan(), name="long", **ENDLESS)

    page.goto(url)
    page.fill("#token", "wrong")
    page.click("button")
    expect(page.get_by_role("alert")).to_contain_text("not this service's token")
    page.fill("#token", server.connection["token"])
    page.click("button")
    expect(page.locator("#workers tr")).to_have_count(2)

    row = page.locator(f"#job-{running.id}")
    expect(row.locator(".note")).to_have_text(re.compile(r"frame [1-9]\d* of 100000000"))
    expect(row.locator(".note")).not_to_have_text(row.locator(".note").inner_text())
    expect(page.locator("#plot polyline")).to_be_attached()

    page.click(f"#job-{failed.id} .name")
    expect(page.locator("#error")).to_contain_text("time limit")

    page.click(f"#job-{done.id} .name")
    expect(page.locator("#title")).to_have_text(MARKUP)
    expect(page.locator("#notes .warning")).to_have_text(f"warning: {MARKUP}")
    expect(page.locator("#preview")).to_be_visible()
    expect(page.locator("#preview")).to_have_js_property("naturalWidth", 32)
    expect(page.locator("#plot polyline")).to_have_attribute(
        "points", re.compile(r"^(\S+ ){9,99}\S+$")
    )
    assert page.title() == "l0dist"
    page.screenshot(path=tmp_path / "status.png")

    expect(row.get_by_role("button", name="Cancel")).to_be_in_viewport(ratio=1)
    row.get_by_role("button", name="Cancel").click()
    expect(row.locator(".state")).to_have_text("cancelled")
    assert running.status().state == "cancelled"

    page.click("text=API")
    expect(page.get_by_text("/api/v1/jobs/upload").first).to_be_visible()
    assert [address for address in requested if not address.startswith((url, "data:"))] == []
    assert problems == []
