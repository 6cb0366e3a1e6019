"""Opens the live page in Chromium, and works it as a visitor would: with the mouse."""

import re
import shutil

import pytest
from browser import OFFLINE
from programs import RELAYMARKET

# Gives the place on the screen of a point of a plot.
_ON_SCREEN = """([name, x, y]) => {
    const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name(name))
    view.el.scrollIntoView({block: "nearest"})
    const box = view.canvas_view.el.getBoundingClientRect()
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
}"""


class Visitor:
    def __init__(self, page, program):
        self.page, self.program = page, program

    def sees(self, text, within="body"):
        self.page.locator(within).filter(has_text=text).wait_for()

    def sees_round(self, number):
        self.page.wait_for_function("number => +document.getElementById('round')?.textContent >= number", arg=number)

    def clicks(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()

    def chooses(self, label, value):
        """Picks the option whose text begins so."""
        select = self.page.get_by_label(label, exact=True)
        select.select_option(
            label=select.locator("option").filter(has_text=re.compile(f"^{re.escape(value)}")).first.inner_text()
        )

    def point(self, plot, x, y):
        return self.page.evaluate(_ON_SCREEN, [plot, x, y])

    def drags(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=6)
        self.page.mouse.up()

    def slides(self, slider, by):
        handle = self.page.locator(f"#{slider} .noUi-handle").bounding_box()
        x, y = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
        self.drags((x, y), (x + by, y))

    def steps(self):
        """The row that the processes print for one more round of a paused market."""
        shown = int(self.page.locator("#round").inner_text())
        self.clicks("Step")
        row = self.program.row(lambda row: row["round"] > shown)
        self.sees_round(row["round"])
        return row

    def pauses(self):
        self.clicks("Pause")
        self.sees("Paused", within="#story")

    def data(self, source):
        script = "name => Object.entries(Bokeh.documents[0].get_model_by_name(name).data).map(([k, v]) => [k, [...v]])"
        return dict(self.page.evaluate(script, source))


@pytest.fixture
def live(nodes):
    """Starts `relaymarket WORDS --live`. The program gets the page's address as `page`."""

    def start(*words):
        program = nodes.start(*RELAYMARKET, *words, "--live", "--port", 0, "--json")
        program.page = program.logged(r"http://\S+")[0]
        return program

    return start


@pytest.fixture
def visit():
    """Opens a program's page. Fails if it asks for anything from elsewhere, logs an error, or scrolls sideways."""
    from playwright.sync_api import sync_playwright

    faults = []

    def note_error(message):
        # Bokeh complains whenever a page is laid out again after its market has ended,
        # and the browser whenever the page then fails to reconnect.
        if message.type == "error" and not re.search("not connected|ERR_CONNECTION", message.text):
            faults.append(message.text)

    def visit(program, width=1600, height=900, before="", **options):
        page = chromium.new_page(viewport={"width": width, "height": height}, **options)
        page.set_default_timeout(1000 * 25)
        page.on(
            "request", lambda sent: sent.url.startswith((program.page, "data:", "blob:")) or faults.append(sent.url)
        )
        page.on("console", note_error)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.add_init_script(before or ";")
        page.goto(program.page)
        visitor = Visitor(page, program)
        visitor.sees_round(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, "the page scrolls sideways"
        return visitor

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        yield visit
        chromium.close()
    assert not faults
