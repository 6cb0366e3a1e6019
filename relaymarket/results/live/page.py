"""One browser's page. It draws the board's latest view whenever the browser has finished with the one before."""

# Bokeh inspects the signature of `Page`, which names a class that is imported only for type checkers.
from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bokeh.document import Document
from bokeh.events import ConnectionLost, DocumentReady
from bokeh.models import CustomJS
from jinja2 import Environment, PackageLoader, StrictUndefined

from protocol.text import plain
from relaymarket.results.live.board import Board, View
from relaymarket.results.live.charts import Bargain, OverTime, RevenueCurve, RivalPrices
from relaymarket.results.live.controls import Controls
from relaymarket.results.live.look import colours_of, fill, new_source
from relaymarket.results.live.network_map import NetworkMap
from relaymarket.results.live.radio_charts import Constellation, DeliveredSnr
from relaymarket.results.live.step_charts import BySteps
from relaymarket.results.pages import sentences
from relaymarket.results.rows import UserRow

if TYPE_CHECKING:
    from relaymarket.results.live.player import Player

LOOK_EVERY_MS = 100
MOST_LISTED = 300

_TEMPLATES = Environment(loader=PackageLoader("relaymarket.results.live"), autoescape=True, undefined=StrictUndefined)
_TEMPLATES.filters |= {
    "figure": sentences.figure,
    "as_percent": sentences.as_percent,
    "short_name": sentences.short_name,
    "plain": plain,
    "is_auction": sentences.is_auction,
    "meaning_of_k": sentences.meaning_of_k,
}

# Runs in the browser. It puts the texts in place, and asks for more only once it has painted.
# So a slow or hidden tab is sent fewer views, and nothing queues up on either side.
_SHOW_TEXTS = """
const {id, html} = texts.data
id.forEach((name, index) => {
    const element = document.getElementById(name)
    if (element && element.shown !== html[index])
        element.innerHTML = element.shown = html[index]
})
requestAnimationFrame(() => { texts.tags = [(texts.tags[0] ?? 0) + 1] })
"""

# Runs in the browser when its connection drops. The server keeps the market's state, so a new page loses nothing.
_RECONNECT = """
document.body.classList.add("lost")
const script = document.querySelector("script[src]").src
const retry = () => setTimeout(() => {
    if (!document.getElementById("ended").textContent)
        fetch(script, {method: "HEAD", cache: "no-store"})
            .then((answer) => answer.ok ? location.reload() : retry(), retry)
}, 1000)
retry()
"""


class Page:
    """Fills a Bokeh document. With a `player` the page has controls, and without one it only shows."""

    def __init__(self, document: Document, board: Board, player: Player | None = None) -> None:
        self._document, self._board = document, board
        self._shown = View()
        self._browser_is_ready = False

        radio = bool(player and player.has_radio)
        can_drag = bool(player and board.view.positions)
        self._controls = Controls(player, board.view) if player else None
        self._map = NetworkMap(player.move if player and can_drag else None)
        self._charts: list[Any] = [RevenueCurve(partial(_fix_price, player) if player else None), Bargain(), OverTime()]
        self._charts.append(BySteps())
        self._charts += [DeliveredSnr(), Constellation()] if radio else []
        self._rivals = RivalPrices()
        self._texts = new_source("id", "html")
        self._texts.name = "texts"

        roots = [self._texts, self._map.root, *(plot for chart in self._charts for plot in chart.roots)]
        roots += self._rivals.roots if board.view.relays else []
        for root in roots + (self._controls.roots if self._controls else []):
            document.add_root(root)
        document.title = "relaymarket"
        document.template = _TEMPLATES.get_template("page.html")
        document.template_variables.update(
            controls=bool(player), radio=radio, can_drag=can_drag, rivals=bool(board.view.relays)
        )
        # Bokeh's own notices about the connection would stand beside ours.
        if config := getattr(document, "config", None):
            config.update(notify_connection_status=False, reconnect_session=False)

        show_texts = CustomJS(args={"texts": self._texts}, code=_SHOW_TEXTS)
        self._texts.js_on_change("data", show_texts)
        self._texts.on_change("tags", self._browser_has_painted)
        document.js_on_event(DocumentReady, show_texts)
        document.js_on_event(ConnectionLost, CustomJS(code=_RECONNECT))
        self._draw(board.view)
        document.add_periodic_callback(self._refresh, LOOK_EVERY_MS)

    def _browser_has_painted(self, attr: str, old: object, new: object) -> None:
        self._browser_is_ready = True

    def _refresh(self) -> None:
        view = self._board.view
        # The last view cannot wait for a slow browser, since the server is about to stop.
        if view is self._shown or not (self._browser_is_ready or view.ending):
            return
        self._document.hold("combine")
        try:
            self._draw(view)
        finally:
            self._document.unhold()

    def _draw(self, view: View) -> None:
        self._map.show(view)
        if self._controls:
            self._controls.show(view)
        if view.row and view.row is not self._shown.row:
            for chart in self._charts:
                chart.show(view, view.row)
        if view.relays:
            self._rivals.show(view)
        texts = render_texts(view)
        # Unchanged texts would not be sent, and then the browser would not answer.
        if list(texts.values()) != self._texts.data["html"]:
            self._browser_is_ready = False
            fill(self._texts, [{"id": name, "html": html} for name, html in texts.items()])
        self._shown = view


def _fix_price(player: Player, price: float) -> None:
    player.set_price(repr(price))


class ListedUser(NamedTuple):
    """A line in the page's list of users."""

    name: str
    row: UserRow | None  # It is None if the user was not in the latest round.
    colour: str
    complaint: str
    missing: str  # Why it is not trading.


def render_texts(view: View) -> dict[str, str]:
    """The HTML of each part of the page that is not a plot or a control, by its element's id."""
    users = _listed_users(view)
    template = _TEMPLATES.get_template("texts.html")
    context = template.new_context(
        {
            "view": view,
            "row": view.row,
            "down": [name for name, its in view.relays.items() if its.relay_down],
            "headline": sentences.headline(view.row) if view.row else "",
            "users": users[:MOST_LISTED],
            "unlisted": max(0, len(users) - MOST_LISTED),
            "unhappy": [user for user in users if user.complaint],
            "has_radio": any(user.row and user.row.measured for user in users),
        }
    )
    return {name: "".join(block(context)) for name, block in template.blocks.items()}


def _listed_users(view: View) -> list[ListedUser]:
    """Those with a complaint come first. In a large market the missing follow, and then the largest buyers."""
    colours = colours_of(view.names)
    rows = {user.name: user for user in view.row.users} if view.row else {}
    users = []
    for name in dict.fromkeys([*view.names, *rows]):
        row = rows.get(name)
        complaint = sentences.complaint(row, view.row) if row and view.row else ""
        missing = view.missing.get(name, "" if row else "absent" if view.row else "starting")
        users.append(ListedUser(name, row, colours.get(name, "grey"), complaint, missing))

    def rank(user: ListedUser) -> tuple[object, ...]:
        if len(users) <= 10:
            return (not user.complaint,)
        offer = (user.row.verdict == "accepted", -user.row.grant) if user.row else (False, 0.0)
        return not user.complaint, not user.missing, *offer

    return sorted(users, key=rank)
