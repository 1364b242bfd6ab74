"""The viewer and the report in headless Chromium."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from support.processes import Running

expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--enable-unsafe-swiftshader", "--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 900, "height": 600})
        page.set_default_timeout(120_000)
        page.errors, page.addresses = [], []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.addresses.append(request.url))
        yield page
        browser.close()


def picture(page):
    return np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))[100:500, 330:].astype(int)


def test_a_map_is_drawn_measured_and_a_loop_vetoed(page, lap_result, tmp_path):
    with Running("serve", shutil.copytree(lap_result, tmp_path / "result"), "--port", 0) as server:
        http, body = server.http(), page.locator("body")
        page.goto(str(http.base_url))
        page.wait_for_function("document.body.dataset.points > 10000")
        by_height = picture(page)
        assert (np.ptp(by_height, axis=2) > 40).mean() > 0.05
        page.click("#by-intensity")
        page.click("#top")
        assert np.abs(picture(page) - by_height).mean() > 3
        expect(page.locator("#robots")).to_contain_text("robot")
        expect(page.locator("#services")).to_contain_text("maps")

        page.click("#measure")
        for x in (560, 640):
            page.mouse.click(x, 300)
        expect(page.locator("#detail-facts")).to_contain_text("Distance")

        loops = len(http.get("/v1/loops").json()["loops"])
        page.click("summary:has-text('Loops')")
        page.click("#loops li")
        page.on("dialog", lambda dialog: dialog.accept())
        page.click("#veto")
        expect(page.locator("#loop-count")).to_have_text(str(loops - 1))
        assert page.errors == []
        assert all(address.startswith((str(http.base_url), "data:")) for address in page.addresses)
        server.stop()
        expect(body).to_have_attribute("data-state", "disconnected")


def test_a_token_is_asked_for_and_then_the_map_is_empty(page):
    token = "a-token-for-this-test"
    with Running("up", "--port", 0, "--set", f"security.read_token={token}") as server:
        page.goto(str(server.http().base_url))
        expect(page.locator("body")).to_have_attribute("data-state", "token")
        page.fill("#token", token)
        page.press("#token", "Enter")
        expect(page.locator("#notice-title")).to_have_text("No map yet")


def test_the_report_needs_nothing_else(page, lap_result):
    page.goto((lap_result / "report.html").as_uri())
    assert page.locator("svg").count() >= 4
    assert page.errors == []
    assert all(address.startswith(("file:", "data:")) for address in page.addresses)
