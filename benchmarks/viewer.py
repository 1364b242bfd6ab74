"""Times the viewer's first picture of a dense map in headless Chromium, and watches its budget and its console."""

import argparse
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import run, scratch, table
from playwright.sync_api import Browser, sync_playwright
from support import scenes
from support.browser import launch, open_page, settle
from support.processes import Running

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import write_dense
from loopline.simulator.bag import write_drive

WINDOW = {"width": 1280, "height": 720}
# Notes the most points in one frame, and when the GPU had finished the first frame with any.
WATCH = """new MutationObserver(() => {
  const points = Number(document.body.dataset.points);
  window.mostPoints = Math.max(window.mostPoints ?? 0, points);
  if (!points || window.firstPicture) return;
  const gl = document.getElementById("scene").getContext("webgl2");
  gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
  window.firstPicture = { seconds: performance.now() / 1000, points };
}).observe(document, { subtree: true, attributeFilter: ["data-points"] })"""


def hills(points: int) -> Iterator[DenseBlock]:
    """Strips of a made-up ground, 400 m a side."""
    rng, strips = np.random.default_rng(0), 100
    for strip in range(strips):
        x, y = (rng.random((2, points // strips)) * [[400 / strips], [400]]) + [[400 * strip / strips - 200], [-200]]
        yield DenseBlock(np.column_stack([x, y, 4 * np.sin(x / 15) * np.cos(y / 20)]), (x % 3 / 3).astype(np.float32))


def visit(browser: Browser, url: str, name: str, *, zooms: bool) -> dict[str, Any]:
    page = open_page(browser, viewport=WINDOW)
    page.add_init_script(WATCH)
    began = time.monotonic()
    page.goto(url)
    settle(page)
    whole, first = time.monotonic() - began, page.evaluate("firstPicture")
    for _ in range(2 * zooms):
        page.mouse.move(790, 310)
        page.mouse.wheel(0, -2000)
        page.evaluate("new Promise(requestAnimationFrame)")
        settle(page)
    row = {"visit": name, "first picture, s": first["seconds"], "its points": first["points"], "whole view, s": whole}
    row |= {"most points drawn": page.evaluate("mostPoints"), "budget": page.input_value("#budget")}
    page.context.close()
    return row | {"console errors": len(page.errors), "load": os.getloadavg()[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--result", type=Path, help="A result folder. Unless given, a simulated lap is mapped.")
    parser.add_argument("--dense", type=Path, help="A COPC file that overlaps it. Unless given, one is made up.")
    parser.add_argument("--points", type=int, default=50_000_000, help="Of the one that is made up.")
    asked = parser.parse_args()
    with scratch() as work, sync_playwright() as playwright:
        result, dense = work / "result", asked.dense or work / "dense.copc.laz"
        if asked.result:
            shutil.copytree(asked.result, result)
        else:
            run(write_drive(scenes.lap(), work), result)
        if not asked.dense:
            write_dense(dense, "copc", hills(asked.points), None)
        with Running("serve", result, "--port", 0, env={"LOOPLINE_STORAGE__DENSE_MAP": str(dense.resolve())}) as server:
            http, browser = server.http(), launch(playwright)
            rows = [visit(browser, str(http.base_url), "first after the start", zooms=False)]
            rows.append(visit(browser, str(http.base_url), "second, zooming in", zooms=True))
            table(f"The viewer on {http.get('/v1/map/dense').json()['points']:,} points", rows)
            browser.close()
            server.stop()


if __name__ == "__main__":
    main()
