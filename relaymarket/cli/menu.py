"""The top of the command line: the list of commands, and --version."""

from importlib import import_module
from typing import Annotated

import typer

from relaymarket import __version__
from relaymarket.cli.app import new_app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"relaymarket {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """A wireless relay sells its transmit power to several users.

    \b
    Example:
      relaymarket demo --users 5 --price 0.5x
    """


def menu(modules: dict[str, str]) -> typer.Typer:
    """A module's `command` is a function or a Typer app. A node has none: it is listed, and reads its own flags."""
    app = new_app(_top.__doc__)
    app.callback()(_top)
    for name, path in modules.items():
        module = import_module(path)
        if not hasattr(module, "command"):
            app.command(name, help=module.__doc__)(lambda: None)
        elif isinstance(module.command, typer.Typer):
            app.add_typer(module.command, name=name)
        else:
            app.command(name)(module.command)
    return app
