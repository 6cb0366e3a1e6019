"""Opens our pages in Chromium. A test that uses `open_page` is marked `needs("chromium")`."""

import shutil
from base64 import b64decode
from xml.etree import ElementTree

import pytest

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
def open_page():
    """Opens a file as a Playwright page. Fails if it loads anything, logs an error, or has a broken image."""
    from playwright.sync_api import sync_playwright

    faults = []

    def open_page(path, width=1200):
        page = chromium.new_page(viewport={"width": width, "height": 900}, offline=True)
        address = path.resolve().as_uri()
        page.on("request", lambda sent: sent.url.startswith((address, "data:")) or faults.append(sent.url))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(address)
        assert page.evaluate("[...document.images].filter(image => !image.naturalWidth || !image.alt).length") == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width, "the page scrolls sideways"
        return page

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        yield open_page
        chromium.close()
    assert not faults


def texts_in(image):
    """Every piece of text in an embedded figure, given the image's `src`."""
    drawing = ElementTree.fromstring(b64decode(image.partition(",")[2]))
    return ["".join(text.itertext()).lstrip("\u200b") for text in drawing.iterfind(".//{*}text")]
