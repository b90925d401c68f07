"""A page in headless Chromium, which is kept from going online."""

import shutil
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_OFFLINE = ("background-networking", "component-update", "sync", "gpu", "quic")


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--no-first-run", *(f"--disable-{name}" for name in _OFFLINE)]
        )
        yield browser.new_page(viewport={"width": 1180, "height": 860})
        browser.close()


def troubles_of(page, address):
    """A list that gathers the page's console messages, its errors and its requests beyond `address`."""
    troubles = []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda sent: sent.url.startswith((address, "data:")) or troubles.append(sent.url))
    return troubles


def wait_for_table(page):
    """Until the interactive page's candidates are those of its filters."""
    page.wait_for_selector("#table[aria-busy=false]")


def wait_for_pair(page):
    """Until the interactive page shows all of the chosen pair."""
    page.wait_for_selector("#pair[aria-busy=false]")


def wait_for_matrix(page):
    """Until the interactive page's matrix holds the best pairs of the whole store."""
    page.wait_for_selector("#overview[aria-busy=false]")
