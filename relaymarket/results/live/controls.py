"""The page's controls. They only ask the player for changes; the page shows what the processes then do."""

import math
from collections.abc import Callable
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from bokeh.layouts import row
from bokeh.models import Button, CustomJSTickFormatter, Select, Slider

from relaymarket.results.live.board import GONE, View
from relaymarket.results.live.look import BLUE, FAINT
from relaymarket.results.pages.sentences import figure, is_auction, short_name

if TYPE_CHECKING:
    from relaymarket.results.live.player import Player

BUDGET_RANGE_DB = 20  # either way from the scenario's budget
PRICES = {"optimal": "the relay's best", "clearing": "clearing: demand meets the budget"}
SCHEMES = {
    "ksbs": "ksbs: equal shares of surplus",
    "nash": "nash: Nash bargaining",
    "even": "even: equal power",
    "vcg": "vcg: lying never pays",
}
CHEATS = {
    "short-grant": "gives too little",
    "overcharge": "bills too much",
    "alter-report": "rewrites a report",
    "withhold-power": "holds some back",
    "wrong-price": "asks too much",
    "phantom-user": "invents a rival",
    "split-view": "keeps two books",
    "false-verdict": "turns no to yes",
    "short-transmit": "sends 70%",
    "false-estimate": "doubles an a",
}

_STYLE = """
:host { --font-size: 0.95rem; --base-font: system-ui, sans-serif; font: 0.95rem system-ui, sans-serif; }
.bk-btn, .bk-input { font: inherit; min-height: 2.1rem; padding-block: 0; }
.bk-slider-title { white-space: normal; }
"""


class Controls:
    def __init__(self, player: Player, view: View) -> None:
        assert view.choices
        self._player = player
        self._choices = view.choices
        self._known: dict[str, object] = {}  # For each menu's id, the value that the player already knows of.
        self._slid: tuple[object, ...] = ()

        self._pause = self._button("Pause", lambda: player.pause(not self._choices.paused), button_type="primary")
        step = self._button("Step", player.step)
        self._relay = self._select("Relay to show and change", player.choose_relay)
        self._relay.options = [(name, short_name(name, 28)) for name in view.relays]
        self._budget = self._slider(
            "Budget",
            lambda value: player.set_budget(10 ** (value / 10)),
            span=(-BUDGET_RANGE_DB, BUDGET_RANGE_DB, 0.5),
            shown="`${Number((10 ** (tick / 10)).toPrecision(3))} (${tick.toFixed(1)} dB)`",
        )
        self._price = self._select("Price", player.set_price)
        self._multiple = self._slider(
            "Times the relay's best",
            lambda value: player.set_price("optimal" if math.isclose(value, 1) else f"{value:.2f}x"),
            span=(0.05, 3, 0.05),
            shown="tick.toFixed(2)",
        )
        self._scheme = self._select("Scheme", player.set_scheme)
        self._cheat = self._select("Make the relay cheat", player.set_cheat)
        self._user = self._select("User", lambda name: self.show(self._view))
        self._kill = self._button("Kill user", self._kill_or_restart)
        add = self._button("Add a user", player.add_user)
        kill_relay = self._button("Kill the relay", player.kill_relay)

        named = {
            "pace": self._side_by_side(self._pause, step),
            "budget": self._budget,
            "price": self._price,
            "multiple": self._multiple,
            "scheme": self._scheme,
            "user": self._user,
            "users": self._side_by_side(add, self._kill),
            "cheat": self._cheat,
            "kill_relay": kill_relay,
        }
        if view.relays:
            named["relay"] = self._relay
        for name, control in named.items():
            control.name = name
        self.roots = list(named.values())
        self.show(view)

    def show(self, view: View) -> None:
        """Set the controls to the choices that are in force, which another page may have made."""
        assert view.choices
        self._view, self._choices = view, view.choices
        choices, steered = self._choices, self._player.relays[view.relay]
        self._set(self._relay, view.relay)
        self._pause.label = "Resume" if choices.paused else "Pause"
        prices = dict.fromkeys([*PRICES, steered.first_choices.price, choices.price])
        self._price.options = [(price, _describe_price(price, choices.scheme)) for price in prices]
        self._set(self._price, choices.price)
        self._scheme.options = [(name, SCHEMES.get(name, PurePath(name).name)) for name in steered.schemes]
        self._set(self._scheme, choices.scheme)
        cheats = [(cheat, f"{cheat}: {CHEATS[cheat]}") for cheat in steered.cheats]
        self._cheat.options = [("", "no: it is honest"), *cheats]
        self._set(self._cheat, choices.cheat)
        # A slider is set only when its choice has changed, since a visitor may be holding it.
        if self._slid != (view.relay, choices.budget, choices.price):
            self._slid = view.relay, choices.budget, choices.price
            decibels = round(10 * math.log10(steered.first_choices.budget))
            self._budget.update(start=decibels - BUDGET_RANGE_DB, end=decibels + BUDGET_RANGE_DB)
            self._budget.value = 10 * math.log10(choices.budget)
            self._multiple.value = _multiple_in(choices.price) or 1.0
        self._multiple.bar_color = BLUE if choices.price == "optimal" or _multiple_in(choices.price) else FAINT
        self._user.options = [(name, short_name(name, 28)) for name in view.names]
        if self._user.value not in view.names:
            self._set(self._user, view.names[0])
        self._kill.label = "Restart user" if self._is_killed() else "Kill user"

    def _is_killed(self) -> bool:
        return self._view.missing.get(self._user.value) in GONE

    def _kill_or_restart(self) -> None:
        act = self._player.restart_user if self._is_killed() else self._player.kill_user
        act(self._user.value)

    def _set(self, select: Any, value: str) -> None:
        self._known[select.id] = select.value = value

    def _select(self, title: str, act: Callable[[str], object]) -> Any:
        """Bokeh also reports the page's own changes, and only after the drawing. Those must not count as choices."""
        select = Select(title=title, **_filling())

        def changed(attr: str, old: str, new: str) -> None:
            if new != self._known.get(select.id):
                self._known[select.id] = new
                act(new)

        select.on_change("value", changed)
        return select

    def _slider(self, title: str, act: Callable[[float], object], span: tuple[float, float, float], shown: str) -> Any:
        start, end, step = span
        formatter = CustomJSTickFormatter(code=f"return {shown}")
        slider = Slider(title=title, start=start, end=end, step=step, value=start, format=formatter, **_filling())
        slider.bar_color = BLUE
        slider.on_change("value_throttled", lambda attr, old, new: act(new))
        return slider

    @staticmethod
    def _button(label: str, act: Callable[[], object], **options: Any) -> Any:
        button = Button(label=label, **_filling(), **options)
        button.on_click(lambda: act())
        return button

    @staticmethod
    def _side_by_side(*buttons: Any) -> Any:
        return row(*buttons, sizing_mode="stretch_width", spacing=8)


def _filling() -> dict[str, Any]:
    return {"sizing_mode": "stretch_width", "margin": 0, "stylesheets": [_STYLE]}


def _multiple_in(price: str) -> float | None:
    try:
        return float(price.removesuffix("x")) if price.endswith("x") else None
    except ValueError:
        return None  # a rule whose name ends in x


def _describe_price(price: str, scheme: str) -> str:
    """An auction finds its own price. Only a number or a rule has a say in it, as the reserve."""
    multiple, auction = _multiple_in(price), is_auction(scheme)
    if auction and (multiple or price in PRICES):
        return f"no reserve ({price})"
    if multiple:
        return f"{multiple:g} times the relay's best"
    try:
        return f"{'reserve' if auction else 'fixed'} at {figure(float(price))}"
    except ValueError:
        return "reserve from " * auction + PRICES.get(price, price.rpartition("/")[2])
