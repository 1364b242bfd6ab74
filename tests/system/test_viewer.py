"""The viewer and the report in headless Chromium."""

import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from support.browser import find_chromium, launch, open_page, settle
from support.processes import Running

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import write_dense

expect.set_options(timeout=120_000)

DESKTOP, PHONE = {"width": 830, "height": 490}, {"width": 360, "height": 640}
FLOOR, ROOF = -2.0, 4.0  # the heights in the made-up dense map
CURSOR, DOUBTFUL, CHANGED = (0, 229, 255), (255, 149, 0), (179, 136, 255)
SCAN, OCCUPIED, BACKGROUND = (255, 79, 216), (255, 59, 48), (11, 18, 32)


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        browser = launch(playwright)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page = open_page(browser, viewport={"width": 900, "height": 600})
    yield page
    page.context.close()


@pytest.fixture(scope="module")
def site(lap_result, tmp_path_factory):
    """Serves the lap with a dense map: a floor of 60 m a side, of which the northern half is raised to a roof."""
    result = shutil.copytree(lap_result, tmp_path_factory.mktemp("viewer") / "result")
    x, y = np.mgrid[-10:50:0.17, -14:46:0.17].reshape(2, -1)
    block = DenseBlock(np.column_stack([x, y, np.where(y > 16, ROOF, FLOOR)]), (x > 20).astype(np.float32) / 2)
    write_dense(result / "dense.copc.laz", "copc", [block], None)
    with Running("serve", result, "--port", 0) as server:
        yield server.http()


def visit(page, site, window=DESKTOP):
    page.set_viewport_size(window)
    page.goto(str(site.base_url))
    return settle(page)


def answer(page, pattern, **response):
    """Answers in the gateway's place."""
    page.route(re.compile(pattern), lambda route: route.fulfill(**response))


def list_only_the_root(page, site, *, has_more):
    """Returns its points. They are few, and so cheap to draw."""
    dense = site.get("/v1/map/dense").json()
    answer(page, r"/dense\?map=default$", json=dense | {"nodes": [dense["nodes"][0] | {"has_more": has_more}]})
    return dense["nodes"][0]["points"]


def scene(page):
    """The picture without the page's controls."""
    settle(page)
    drawn = page.screenshot(style=".card { opacity: 0 }")
    return np.array(Image.open(io.BytesIO(drawn)).convert("RGB")).astype(int)


def pixels_of(image, colour):
    """Their x and y."""
    return np.argwhere(np.abs(image - colour).max(axis=2) < 4)[:, ::-1]


def drawn_box(image):
    """The left, top, width and height of what is not background."""
    rows, columns = np.nonzero(np.abs(image - BACKGROUND).max(axis=2) > 4)
    return columns.min(), rows.min(), np.ptp(columns), np.ptp(rows)


def fact(page, name):
    return float(page.inner_text(f"dt:text-is('{name}') + dd").removesuffix(" m"))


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


def test_a_dense_map_streams_within_its_budget_and_is_lit(page, site):
    root = list_only_the_root(page, site, has_more=True)
    assert visit(page, site) > root
    assert not any("/tiles/" in address for address in page.addresses)
    page.evaluate("budget => document.getElementById('budget').add(new Option('few', budget))", 2 * root)
    page.select_option("#budget", str(2 * root))
    assert root <= settle(page) <= 2 * root

    lit = scene(page)
    page.uncheck("#eye-dome")
    plain = scene(page)
    assert (plain >= lit).all() and (plain - lit > 30).any(axis=2).sum() > 200
    page.fill("#point-size", "0.5")
    assert len(pixels_of(scene(page), BACKGROUND)) > len(pixels_of(plain, BACKGROUND)) + 1000
    page.select_option("#budget", "250000")
    page.mouse.move(560, 200)
    page.mouse.wheel(0, 4000)
    page.wait_for_function(f"document.body.dataset.points == {root}")  # from afar the root is fine enough

    page.select_option("#sources", "keyframes")
    assert settle(page) != root and any("/tiles/" in address for address in page.addresses)
    assert page.errors == []


def test_a_dense_map_is_to_scale_and_is_measured_clipped_and_cut(page, site):
    visit(page, site)
    page.uncheck("#show-paths")
    page.click("#top")
    left, top, width, height = drawn_box(scene(page))
    per_metre = page.locator("#scale-bar").bounding_box()["width"] / float(page.inner_text("#scale").removesuffix(" m"))
    assert (width, height) == pytest.approx((60 * per_metre, 60 * per_metre), abs=4)
    assert page.inner_text("#ramp-labels").split() == ["-2.0", "m", "height", "4.0", "m"]

    def click_across_the_step():
        for south in (50, 10):
            page.mouse.click(left + 10 * per_metre, top + south * per_metre)

    page.click("#measure")
    click_across_the_step()
    assert (fact(page, "Level"), fact(page, "Rise")) == (pytest.approx(40, abs=1.5), ROOF - FLOOR)
    page.click("#measure")

    page.click("#box")
    page.fill("#z-max", "0.5")
    is_drawn = np.abs(scene(page) - BACKGROUND).max(axis=2)[top : top + height, left : left + width] > 4
    assert is_drawn[: height // 2].mean() < 0.1 < 0.5 < is_drawn[height // 2 :].mean()
    page.click("#box")

    page.click("#section")
    click_across_the_step()
    _, _, width, height = drawn_box(scene(page))
    assert width / height == pytest.approx(40 / (ROOF - FLOOR), rel=0.1)
    assert page.errors == []


def test_a_run_shows_its_doubts_scans_heading_and_occupancy(page, site):
    list_only_the_root(page, site, has_more=False)
    maps = site.get("/v1/maps").json()
    [run] = runs = maps["maps"][0]["runs"]
    doubt = {"code": "degenerate", "start": run["start"] + 1, "end": run["start"] + 2, "message": "a bare wall"}
    runs.append(run | {"run": "visitor/one", "localization_only": True})
    run |= {"state": "open", "problems": [doubt], "forward": [0, 1, 0]}
    answer(page, r"/v1/maps\?", json=maps)
    answer(page, "/v1/trajectory.*visitor", json={"poses": []})
    answer(page, "/v1/changes", json=[{"id": 1, "run": "visitor/one", "time": 0, "position": [20, 16, 0], "share": 1}])
    visit(page, site)
    page.click("#top")
    newest = scene(page)
    assert min(len(pixels_of(newest, colour)) for colour in (DOUBTFUL, CHANGED, SCAN)) > 50
    expect(page.locator("#bands i")).to_have_count(1)

    page.click("summary:has-text('Doubtful')")
    page.click("#doubts li:has-text('degenerate')")
    expect(page.locator("#detail-text")).to_have_text("a bare wall")
    page.uncheck("#show-paths")
    then = scene(page)
    assert len(pixels_of(then, SCAN)) > 50 and "time=" in [each for each in page.addresses if "scan" in each][-1]
    # It drives east, so its LiDAR's y points north. An arrow is long, and heavier at its tail.
    arrow = pixels_of(then, CURSOR)
    assert np.ptp(arrow[:, 1]) > 1.2 * np.ptp(arrow[:, 0])
    assert arrow[:, 1].mean() > (arrow[:, 1].min() + arrow[:, 1].max()) / 2 + 1
    page.click("#follow")  # the camera stays on that moment, and does not go to the robot's last pose
    assert np.allclose(pixels_of(scene(page), CURSOR).mean(axis=0), arrow.mean(axis=0), atol=20)

    page.click("#play")
    expect(page.locator("#clock")).not_to_have_text(page.inner_text("#clock"))
    page.select_option("#runs", "visitor/one")
    expect(page.locator("#bands i")).to_have_count(0)
    expect(page.locator("#loop-count")).to_have_text("0")

    assert len(pixels_of(then, OCCUPIED)) == 0
    page.check("#show-occupancy")
    assert len(pixels_of(scene(page), OCCUPIED)) > 100
    assert page.errors == []


def test_on_a_phone_a_damaged_dense_map_gives_way_to_keyframes(page, site):
    answer(page, "/v1/map/dense", status=500, json={"detail": "it is cut short"})
    assert visit(page, site, PHONE) > 10000
    expect(page.locator("#fault")).to_have_text("it is cut short")
    boxes = [each.bounding_box() for each in page.locator("#panel, #legend, #controls, #controls button").all()]
    assert all(box["x"] >= 0 and box["x"] + box["width"] <= PHONE["width"] and box["height"] >= 36 for box in boxes)
    assert page.evaluate("[150, 350].map((y) => document.elementFromPoint(100, y).id)") == ["scene", "scene"]
    page.click("#menu")
    expect(page.locator("#point-size")).to_be_visible()


def test_the_api_pages_need_no_internet(page, site):
    page.goto(f"{site.base_url}/docs")
    expect(page.locator(".opblock-summary-path[data-path='/v1/map/dense']")).to_be_visible()
    assert page.errors == []
    assert all(address.startswith((str(site.base_url), "data:")) for address in page.addresses)


def test_another_map_is_chosen(page, site):
    list_only_the_root(page, site, has_more=False)
    assert site.put("/v1/maps/east/archive", content=site.get("/v1/maps/default/archive").content).status_code == 204
    try:
        visit(page, site)
        expect(page.locator("#summary")).to_contain_text("points")
        page.select_option("#maps", "east")
        expect(page.locator("#summary")).not_to_contain_text("points")
        assert settle(page) > 10000
        assert any("/tiles/" in address and "map=east" in address for address in page.addresses)
        assert page.errors == []
    finally:
        site.delete("/v1/maps/east")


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
