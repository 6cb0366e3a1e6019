"""Prepares a lab's own programs for `demo` and `testbed`: their words, variables, files and keys.

A node's settings are a dict such as {"connect": "tcp://...", "name": "ada"}. A program gets each of them as a
variable, RELAYMARKET_CONNECT, and as a placeholder, {connect}. `running_node` starts what is prepared here.
"""

import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from protocol.errors import BadInput
from protocol.keys import public_files, secret_path
from protocol.node import Node
from protocol.terms import TERM_FLAGS
from relaymarket.launch.running_node import Launch
from relaymarket.scenario import Program
from relaymarket.scenario.needed_files import files_under, place_of, source_of

NodeSettings = Mapping[str, object]

SETTINGS = (
    *("connect", "name", "a", "b", "d", "channel_file", "patience", "receipts", "strategy", "weight"),
    *("bind", "feed", "power", "deadline", "users", "rounds", "interval", "ledger", "keys", "feed_users", "air"),
    *TERM_FLAGS,
)
PLACEHOLDER = re.compile(r"(?<!\$)\{(" + "|".join(SETTINGS) + r")\}")  # ${name} is left for a shell to read.
ENDLESS_PATIENCE = 1_000_000  # This is eleven days, in seconds. Not every language reads "inf" as a number.


def as_flags(settings: NodeSettings) -> list[str]:
    """The settings as flags for our own node.

    >>> as_flags({"reprice_every": 2, "open_book": True, "feed": None})
    ['--reprice-every=2', '--open-book']
    """
    given = {name.replace("_", "-"): value for name, value in settings.items() if _as_text(value)}
    return [f"--{flag}" if value is True else f"--{flag}={value}" for flag, value in given.items()]


def variables(settings: NodeSettings) -> dict[str, str]:
    """The settings as environment variables. One that is None or False stays unset."""
    return {f"RELAYMARKET_{name.upper()}": text for name, value in settings.items() if (text := _as_text(value))}


def _as_text(value: object) -> str:
    if value is None or value is False:
        return ""
    return "1" if value is True else str(value)


def fill(command: Sequence[str], settings: NodeSettings, python: str) -> list[str]:
    """The command with its placeholders filled in. `python` is the interpreter that can import relaymarket.

    >>> fill(["python", "mine.py", "--as={name}", "{keys}", "{other}"], {"name": "{a} $HOME"}, "/opt/python")
    ['/opt/python', 'mine.py', '--as={a} $HOME', '', '{other}']
    """
    program, *arguments = (PLACEHOLDER.sub(lambda found: _as_text(settings.get(found[1])), word) for word in command)
    ours = {"python": [python], "python3": [python], "relaymarket": [python, "-m", "relaymarket"]}
    return [*ours.get(program, [program]), *arguments]


def launch_of(program: Program, settings: NodeSettings, python: str, folder: Path) -> Launch:
    """How to start the program and what runs beside it. Its `command` is empty if the node is our own."""
    return Launch(
        command=fill(program.command, settings, python) if program.command else [],
        beside=[fill(command, settings, python) for command in program.beside],
        variables=variables(settings),
        folder=str(folder),
    )


def folder_of(node: Node) -> Path:
    """Where a node's programs run, under the run's folder."""
    return Path("programs", node.stem)


def files_of(program: Program, scenario_folder: Path) -> dict[Path, Path]:
    """The source of each file that the program needs, by its path from the folder in which the program runs.

    A path is cut to its last part if a command names it so.
    """
    words = {os.path.normpath(word) for command in (program.command, *program.beside) for word in command}
    sources: dict[Path, Path] = {}
    for written in program.files:
        source = source_of(written, scenario_folder)
        if not (source.is_file() or source.is_dir()):
            raise BadInput(f"`files` names {written}, but there is no {source}. Give paths from the scenario's folder.")
        place = place_of(written, scenario_folder)
        if place.name in words:
            place = Path(place.name)
        for inner in files_under(source):
            if sources.setdefault(place / inner, source / inner) != source / inner:
                raise BadInput(f"`files` would copy both {sources[place / inner]} and {source / inner} to one place.")
    return sources


def copy_files(sources: Mapping[Path, Path], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for place, source in sources.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder / place)


def copy_own_keys(keys: Path, node: Node, folder: Path) -> None:
    """Fills a folder with one node's secret key, and with every public key."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in secret_path(keys, node), *public_files(keys):
        shutil.copy(path, folder)


def external_instructions(node: Node, settings: NodeSettings) -> str:
    """One line that tells a person how to start a node that the scenario calls external."""
    assignments = " ".join(f"{variable}={shlex.quote(value)}" for variable, value in variables(settings).items())
    return f"{node} is external, and the market waits for it. Start it with these settings: {assignments}"
