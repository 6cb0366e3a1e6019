"""The `relaymarket` command. It imports only the command that is asked for."""

import sys
from importlib import import_module

from protocol.program.exit import run

NODES = {"relay": "relaymarket.nodes.relay_command", "user": "relaymarket.nodes.user_command"}
_TOOLS = "keys", "watch", "ledger", "audit", "report", "testbed", "conform", "study", "paper"
_NAMES = "demo", "solve", *NODES, "air", *_TOOLS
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


if __name__ == "__main__":
    main()
