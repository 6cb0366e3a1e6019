"""The names of a trace's nodes."""

import logging
import re
from collections.abc import Collection
from pathlib import Path

from protocol.text import plain
from relaymarket.readers.files import cells
from relaymarket.readers.section import Section

log = logging.getLogger("relaymarket.scenario")

Link = tuple[str, str]  # the nodes that send and receive

MAX_NODES = 100_000
MAX_NODE_NAME = 100

_DAMAGED_NUMBER = re.compile(r"\W*(\d+)\W*")
_ADDRESS = re.compile(r"(0x)?[0-9a-f:.-]{4,}")


class Nodes:
    """Collects the nodes of a file, each in the one spelling of `cells.node`."""

    def __init__(self, links: Collection[Link]) -> None:
        self.names: set[str] = set()
        self._wanted = {node for link in links for node in link}
        self._by_cell: dict[str, str] = {}

    def read(self, cell: str) -> str:
        if cell in self._by_cell:
            return self._by_cell[cell]
        if len(self._by_cell) >= MAX_NODES or len(cell) > MAX_NODE_NAME:
            raise ValueError(
                f"a trace has at most {MAX_NODES:,} nodes, of at most {MAX_NODE_NAME} characters. "
                "Is this the right column?"
            )
        name = cells.node(cell)
        if name not in self._wanted and (found := _DAMAGED_NUMBER.fullmatch(name)) and found[1] in self._wanted:
            raise ValueError(f"{cell!r:.40} is no whole number, as the scenario's node {found[1]} is. Correct it.")
        self._by_cell[cell] = name
        self.names.add(name)
        return name

    def warn_of_spellings(self, path: Path) -> None:
        """Two spellings of a number or an address are surely one node, but two of a word may not be."""
        first: dict[str, str] = {}
        for cell, name in self._by_cell.items():
            other = first.setdefault(name, cell)
            is_number = (name.isdigit() or _ADDRESS.fullmatch(name)) and cells.visible(cell) != cells.visible(other)
            if name in self._wanted and other != cell and not is_number:
                log.warning(
                    "%s: %a and %a are read as one node; only case or invisible characters differ.",
                    path,
                    other,
                    cell,
                )
                return


def read_node(section: Section, key: str) -> str:
    value = section.need(key, "Give the number of a node of the trace.")
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise section.error(key, f"{value!r:.40} will not do. Write it as the trace does, such as 11.")
    return cells.node(str(value))


def listed(names: Collection[str]) -> str:
    """Nodes or channels for a message, with runs of numbers shortened: 1-17, 19."""
    runs: list[list[str]] = []
    for name in sorted(names, key=lambda name: (len(name), name)):
        if runs and name.isdecimal() and runs[-1][-1] == str(int(name) - 1):
            runs[-1][1:] = [name]
        else:
            runs.append([name])
    return plain(", ".join("-".join(run) for run in runs[:20])) + (", ..." if len(runs) > 20 else "")
