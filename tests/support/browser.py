"""Headless Chromium."""

from contextlib import ExitStack, contextmanager
from functools import cache

from playwright.sync_api import sync_playwright

from tests.support.tools import require

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]

_running = ExitStack()


@cache
def _window():
    """All pages are tabs of one window, since a new one takes a second of CPU. The first holds it open."""
    chromium = require("chromium")  # before Playwright starts, which it cannot do twice
    _running.callback(_window.cache_clear)
    playwright = _running.enter_context(sync_playwright())
    browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
    window = _running.enter_context(browser).new_context()
    window.new_page()
    return window


def close_browser():
    _running.close()


@contextmanager
def page_at(url, width=1100):
    """Fails if the page raises an error, or asks for anything from elsewhere."""
    with _window().new_page() as page:
        page.set_viewport_size({"width": width, "height": 800})
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
    assert errors == []
    assert all(request.startswith(url) for request in requests)


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")
