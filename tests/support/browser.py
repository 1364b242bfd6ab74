"""Drives headless Chromium, which draws WebGL in software."""

import shutil


def find_chromium():
    return shutil.which("chromium") or shutil.which("google-chrome")


def launch(playwright):
    flags = ["--enable-unsafe-swiftshader", "--disable-background-networking"]
    return playwright.chromium.launch(executable_path=find_chromium(), args=flags)


def open_page(browser, **options):
    """A page with an empty cache, which notes its errors and the addresses that it asks for."""
    page = browser.new_page(**options)
    page.set_default_timeout(120_000)
    page.errors, page.addresses = [], []
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.addresses.append(request.url))
    return page


def settle(page):
    """Waits until the viewer has drawn all that it was loading, and returns the number of points in the picture."""
    page.wait_for_function("document.body.dataset.state == 'ready' && document.body.dataset.loading == 0", polling=30)
    return int(page.get_attribute("body", "data-points"))
