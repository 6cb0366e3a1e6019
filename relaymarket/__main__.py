"""The `relaymarket` command. It imports only the command that is asked for."""

import sys
from importlib import import_module

from protocol.posix import require_posix
from relaymarket.cli.exit import run

NODES = "relay", "user"
_TOOLS = "keys", "watch", "ledger", "audit", "report", "testbed", "conform", "study", "paper"
_NAMES = "demo", "solve", *NODES, "air", *_TOOLS
NEED_POSIX = "demo", *NODES, "air", "watch", "testbed", "conform"
COMMANDS = {name: f"relaymarket.cli.{name}" for name in _NAMES}


def _dispatch() -> None:
    name, *words = sys.argv[1:] or [""]
    if name in NEED_POSIX and not {"-h", "--help"} & set(words):
        require_posix(f"`{name}`")
    if name in NODES:
        import_module(COMMANDS[name]).main(f"relaymarket {name}", words)
    else:
        from relaymarket.cli.menu import menu

        menu({name: COMMANDS[name]} if name in COMMANDS else COMMANDS)(prog_name="relaymarket")


def main() -> None:
    run(_dispatch)


if __name__ == "__main__":
    main()
