"""Headless Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.tools import require

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@contextmanager
def page_at(url, width=1100):
    """Fails if the page raises an error, or asks for anything from elsewhere."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": width, "height": 800})
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
        browser.close()
    assert errors == []
    assert all(request.startswith(url) for request in requests)


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")
