"""The `relaymarket` command."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from protocol.program import new_app, run
from relaymarket import __version__

# Each module has `command`: a function, or a Typer app for a command with subcommands.
COMMANDS = {
    "demo": "relaymarket.commands.demo",
    "solve": "relaymarket.commands.solve",
    "relay": "relay_node.cli",
    "user": "user_node.cli",
    "keys": "relaymarket.commands.keys",
    "watch": "relaymarket.commands.watch",
    "ledger": "relaymarket.commands.ledger",
    "audit": "relaymarket.commands.audit",
    "report": "relaymarket.commands.report",
    "testbed": "relaymarket.commands.testbed",
    "conform": "relaymarket.commands.conform",
    "study": "relaymarket.commands.study",
    "paper": "relaymarket.commands.paper",
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"relaymarket {__version__}")
        raise typer.Exit


def _front_door(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """A wireless relay sells its transmit power to several users.

    \b
    Example:
      relaymarket demo --users 5 --price 0.5x
    """


def main() -> None:
    app = new_app()
    app.callback()(_front_door)
    for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
        command = import_module(COMMANDS[name]).command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    run(app, "relaymarket")
