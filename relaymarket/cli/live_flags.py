"""What `demo --live` and `watch --live` share."""

import sys
from importlib.util import find_spec
from typing import Annotated

from typer import Option

from protocol.errors import BadInput
from relaymarket.cli.output import results

PortFlag = Annotated[
    int | None,
    Option("--port", metavar="P", min=0, max=65535, help="The live page's port.  [default: 5006, or any free one]"),
]


def check_live_flags(live: bool, port: int | None) -> None:
    if port is not None and not live:
        raise BadInput("--port is the port of the live page. Give --live too, or leave --port out.")
    if live and find_spec("bokeh") is None:
        raise BadInput("--live needs the `live` extra, which is Bokeh. Install it: pip install 'bokeh>=3.6'")


def say(text: str, json: bool) -> None:
    """Tell the person something. With --json, standard output holds nothing but the rounds."""
    print(text, file=sys.stderr if json else results(), flush=True)
