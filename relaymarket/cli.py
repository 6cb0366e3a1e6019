"""The `relaymarket` command. It imports only the command that is asked for."""

import sys
from importlib import import_module

from protocol.program import run

NODES = {"relay": "relay_node.cli", "user": "user_node.cli"}
_NAMES = "demo", "solve", *NODES, "keys", "watch", "ledger", "audit", "report", "testbed", "conform", "study", "paper"
COMMANDS = {name: NODES.get(name, f"relaymarket.commands.{name}") for name in _NAMES}


def _dispatch() -> None:
    name, *words = sys.argv[1:] or [""]
    if name in NODES:
        import_module(NODES[name]).main(f"relaymarket {name}", words)
    else:
        from relaymarket.commands.menu import menu

        menu({name: COMMANDS[name]} if name in COMMANDS else COMMANDS)(prog_name="relaymarket")


def main() -> None:
    run(_dispatch)
