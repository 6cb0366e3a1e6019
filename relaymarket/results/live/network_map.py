"""The map: the relays, their users and their destinations, with each link as wide as its grant."""

import math
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

from bokeh.events import MouseEnter, Pan, PanEnd, PanStart
from bokeh.models import CustomJS, DataRange1d, HoverTool

from relaymarket.results.live.board import ENDS, GONE, Marker, Point, View
from relaymarket.results.live.label_places import Box, LabelPlaces
from relaymarket.results.live.look import (
    ALARM,
    FAINT,
    GREY,
    INK,
    TEXT,
    colours_of,
    fill,
    new_plot,
    new_source,
    relay_colours,
)
from relaymarket.results.pages.sentences import short_name, short_names
from relaymarket.results.rows import UserRow

MOST_NAMED = 12  # in a larger market only those who reject are named, and the others when pointed at
MOST_DRAWN = 500
MARKERS = {"relay": "triangle", "user": "circle", "destination": "square"}

_DRAG = (files("relaymarket.results.live") / "templates" / "drag.js").read_text(encoding="utf-8")
# Bokeh takes a hold of 300 ms for a press, after which nothing can be dragged.
_ALLOW_SLOW_DRAGS = 'Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 1e9'


class NetworkMap:
    """`on_move` is told of each node that a visitor drops somewhere new. Without it nothing can be dragged."""

    def __init__(self, on_move: Callable[[Marker, Point], object] | None) -> None:
        self._on_move = on_move
        self._dragging = False
        self._drawn: dict[Marker, Point] = {}
        self._index: dict[Marker, int] = {}
        self._corners: list[Point] = []
        self._view: View | None = None
        self._pixels = {"inner_width": 400.0, "inner_height": 250.0}  # The browser corrects these.

        self.root = plot = new_plot("map", match_aspect=True, x_axis_type=None, y_axis_type=None)
        self._frame = new_source("x", "y")
        fill(self._frame, [{"x": -1, "y": -1}, {"x": 1, "y": 1}])
        frame = plot.scatter(source=self._frame, alpha=0)
        plot.x_range = DataRange1d(renderers=[frame], range_padding=0)
        plot.y_range = DataRange1d(renderers=[frame], range_padding=0)

        self._links = new_source("node", "x", "y", "other", "other_x", "other_y", "width", "colour", "dash")
        self._links.name = "links"
        plot.segment(
            *("x", "y", "other_x", "other_y"),
            source=self._links,
            line_width="width",
            line_color="colour",
            line_dash="dash",
            line_alpha=0.6,
        )
        self._nodes = new_source("x", "y", "marker", "size", "colour", "alpha", "title")
        self._nodes.name = "nodes"
        nodes = plot.scatter(
            source=self._nodes,
            marker="marker",
            size="size",
            fill_color="colour",
            fill_alpha="alpha",
            line_color="white",
        )
        self._marks = new_source("node", "x", "y", "marker", "size", "colour")
        plot.scatter(
            source=self._marks, marker="marker", size="size", line_color="colour", fill_color=None, line_width=3
        )
        self._labels = new_source("node", "x", "y", "text", "colour", "right", "down")
        self._labels.name = "labels"
        plot.text(
            source=self._labels,
            text_color="colour",
            text_align="center",
            text_baseline="middle",
            x_offset="right",
            y_offset="down",
            **TEXT,
        )
        plot.add_tools(HoverTool(renderers=[nodes], tooltips="@title"))
        for side in self._pixels:
            plot.on_change(side, self._resized)
        if on_move:
            self._allow_dragging()

    def _allow_dragging(self) -> None:
        followers = [self._links, self._marks, self._labels]
        drag = CustomJS(args={"plot": self.root, "nodes": self._nodes, "followers": followers}, code=_DRAG)
        for event in PanStart, Pan, PanEnd:
            self.root.js_on_event(event, drag)
        self.root.js_on_event(MouseEnter, CustomJS(code=_ALLOW_SLOW_DRAGS))
        self.root.on_event(PanStart, lambda: setattr(self, "_dragging", True))
        self.root.on_event(PanEnd, lambda: setattr(self, "_dragging", False))
        self._nodes.on_change("tags", self._dropped)

    def _dropped(self, attr: str, old: object, new: Sequence[Any]) -> None:
        assert self._on_move
        index, x, y, _ = new
        self._on_move(list(self._drawn)[index], (x, y))

    def _resized(self, side: str, old: object, pixels: float) -> None:
        self._pixels[side] = max(1.0, pixels)
        if self._view:
            self.show(self._view)

    def show(self, view: View) -> None:
        if self._dragging:
            return  # new data would pull the node from under the pointer
        self._view = view
        names = view.names[:MOST_DRAWN]
        positions = view.positions or _diagram(names, list(view.each_relay))
        nodes = [Marker(kind, name) for kind in reversed(ENDS) for name in names]
        nodes += [Marker("relay", name) for name in view.each_relay]
        self._drawn = {node: positions[node] for node in nodes if node in positions}
        self._index = {node: index for index, node in enumerate(self._drawn)}
        self._fit_frame()
        self._draw_nodes(view)
        self._draw_links(view)
        self._draw_marks(view)
        self._draw_labels(view)

    def _fit_frame(self) -> None:
        """The frame moves only when a node is near its edge, so that a dropped node stays where it was dropped."""
        xs, ys = zip(*self._drawn.values(), strict=True)
        span = max(max(xs) - min(xs), max(ys) - min(ys)) or 1.0
        if self._corners:
            (left, bottom), (right, top) = self._corners
            room = min(min(xs) - left, right - max(xs), min(ys) - bottom, top - max(ys))
            if room > 0.02 * span:
                return
        margin = 0.12 * span
        self._corners = [(min(xs) - margin, min(ys) - margin), (max(xs) + margin, max(ys) + margin)]
        fill(self._frame, [{"x": x, "y": y} for x, y in self._corners])

    def _at(self, node: Marker) -> dict[str, Any]:
        x, y = self._drawn[node]
        return {"node": self._index[node], "x": x, "y": y}

    def _draw_nodes(self, view: View) -> None:
        colours = colours_of(view.names)
        size = _node_size(view)
        sizes = {"relay": 42, "user": size, "destination": 0.75 * size}
        # In a large market those without a grant fade, so that the buyers stand out.
        faded = set(view.names) if len(view.names) > MOST_NAMED and view.row else set()
        faded -= {user.name for user in _everyone(view) if user.grant > 0}
        of_relays = relay_colours(view.each_relay)
        rows = []
        for node in self._drawn:
            if node.kind == "relay":
                colour = FAINT if view.each_relay[node.name].relay_down else of_relays[node.name]
                look = {"title": f"the relay {node.name}".strip(), "colour": colour, "alpha": 1}
            else:
                title = node.name if node.kind == "user" else f"the destination of {node.name}"
                colour = FAINT if view.missing.get(node.name) in GONE else colours[node.name]
                look = {"title": title, "colour": colour, "alpha": 0.25 if node.name in faded else 1}
            rows.append(self._at(node) | {"marker": MARKERS[node.kind], "size": sizes[node.kind]} | look)
        fill(self._nodes, rows)

    def _draw_links(self, view: View) -> None:
        # Widths are measured against the recent past, so that a link narrows when its grant falls.
        recent = [past for its in view.each_relay.values() for past in its.history[-15:]]
        grants = [grant for past in recent for grant in past.grants.values()]
        largest = max([*grants, *(user.grant for user in _everyone(view))], default=0.0)
        rows = []
        for name, its in view.each_relay.items():
            if its.row and not its.relay_down:
                rows += self._links_of(Marker("relay", name), its.row.users, view, largest)
        fill(self._links, rows)

    def _links_of(self, relay: Marker, users: list[UserRow], view: View, largest: float) -> list[dict[str, Any]]:
        colours = colours_of(view.names)
        x, y = self._drawn[relay]
        to_relay = {"other": self._index[relay], "other_x": x, "other_y": y}
        rows = []
        for user in users:
            if user.grant > 0:
                width = max(1.0, _node_size(view) * user.grant / largest)
                colour = ALARM if user.verdict == "rejected" else colours.get(user.name, GREY)
                style = {"width": width, "colour": colour, "dash": "solid" if user.transmit else "dashed"}
            elif len(users) <= MOST_NAMED:
                style = {"width": 1.0, "colour": GREY, "dash": "dotted"}
            else:
                continue
            for node in Marker("user", user.name), Marker("destination", user.name):
                if node in self._drawn:
                    rows.append(self._at(node) | to_relay | style)
        return rows

    def _draw_marks(self, view: View) -> None:
        size, rejecting = _node_size(view), _rejecting(view)
        marks = []
        for node in self._drawn:
            if node.kind == "user" and node.name in rejecting:
                marks.append(self._at(node) | {"marker": "circle", "size": size + 10, "colour": ALARM})
            elif node.kind == "user" and view.missing.get(node.name) in GONE:
                marks.append(self._at(node) | {"marker": "x", "size": size, "colour": GREY})
        fill(self._marks, marks)

    def _draw_labels(self, view: View) -> None:
        labels = {}
        for name, its in view.each_relay.items():
            text = short_name(name or "relay")
            labels[Marker("relay", name)] = (f"{text} (down)", ALARM) if its.relay_down else (text, INK)
        rejecting = _rejecting(view)
        named = view.names if len(view.names) <= MOST_NAMED else rejecting[:3]
        for name, text in zip(named, short_names(named), strict=True):
            labels[Marker("user", name)] = (f"{text} rejects", ALARM) if name in rejecting else (text, INK)

        frame, boxes = self._in_pixels()
        # The page's text grows with the window, as the map does.
        places = LabelPlaces(frame, boxes.values(), text_height=max(15.0, frame.height / 22))
        rows = []
        for node, (text, colour) in labels.items():
            if node in boxes:
                right, up = places.place(text, boxes[node])
                rows.append(self._at(node) | {"text": text, "colour": colour, "right": right, "down": -up})
        fill(self._labels, rows)

    def _in_pixels(self) -> tuple[Box, dict[Marker, Box]]:
        """The frame and the nodes, as the browser draws them."""
        (left, bottom), (right, top) = self._corners
        width, height = self._pixels.values()
        scale = min(width / (right - left), height / (top - bottom))
        frame = Box(scale * (left + right) / 2, scale * (bottom + top) / 2, width, height)
        nodes = zip(self._drawn.items(), self._nodes.data["size"], strict=True)
        return frame, {node: Box(scale * x, scale * y, size, size) for (node, (x, y)), size in nodes}


def _node_size(view: View) -> float:
    """In pixels: large enough for a finger in a small market, and small enough to tell apart in a large one."""
    return min(28.0, max(8.0, 60 / math.sqrt(len(view.names) or 1)))


def _everyone(view: View) -> list[UserRow]:
    """The users of each relay's latest round."""
    return [user for its in view.each_relay.values() if its.row for user in its.row.users]


def _rejecting(view: View) -> list[str]:
    return [user.name for user in _everyone(view) if user.verdict == "rejected"]


def _diagram(names: Sequence[str], relays: Sequence[str]) -> dict[Marker, Point]:
    """Where there are no positions, users stand in an arc on the left, and their destinations on the right."""
    points = {Marker("relay", name): (0.0, 1 - (2 * place + 1) / len(relays)) for place, name in enumerate(relays)}
    for place, name in enumerate(names):
        angle = math.pi * ((place + 0.5) / len(names) - 0.5) * (0.6 if len(names) <= 5 else 0.95)
        x, y = 1.7 * math.cos(angle), -math.sin(angle)
        points[Marker("user", name)] = -x, y
        points[Marker("destination", name)] = x, y
    return points
