"""The nodes' command lines. They use argparse, since importing Typer would double a user's time to start."""

import os
import re
from argparse import SUPPRESS, ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from protocol.errors import BadInput
from protocol.values import BadKey, flag_of
from relaymarket.cli.output import keep_output_for_results

_SWITCH_WORDS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


@contextmanager
def in_flags() -> Iterator[None]:
    """Words an error about a scenario's keys, such as power_db, for someone who typed flags."""
    try:
        yield
    except BadKey as error:
        problem = re.sub(r"\b(power|gain|noise)_\w+", lambda key: flag_of(key[0]), error.problem)
        raise BadInput(f"{flag_of(error.key)}: {problem}") from None


class Flags(ArgumentParser):
    """A flag such as --reprice-every may also be given as the variable RELAYMARKET_REPRICE_EVERY."""

    def __init__(self, program: str, description: str, example: str) -> None:
        super().__init__(
            program,
            "%(prog)s [OPTIONS]",
            description,
            f"Example:\n  {program} {example}",
            formatter_class=RawDescriptionHelpFormatter,
            argument_default=SUPPRESS,
            allow_abbrev=False,
        )
        self._kinds: dict[str, Callable[[str], object]] = {}
        self._variables: dict[str, str] = {}
        self._required: list[str] = []
        self.add_argument("--json", action="store_true", default=False, help="Print JSON Lines.")

    def value(
        self,
        flag: str,
        metavar: str,
        kind: Callable[[str], object],
        help: str | None,
        default: object = None,
        required: bool = False,
        from_variable: bool = True,
    ) -> None:
        """Add a flag. The kind `bool` makes it a switch. `default` is only shown, and no `help` hides the flag."""
        key = flag[2:].replace("-", "_")
        self._kinds[flag] = kind
        if from_variable and (text := os.environ.get(f"RELAYMARKET_{key.upper()}")):
            self._variables[key] = text
        if required:
            self._required.append(key)
            help = f"{help} [required]"
        if kind is bool:
            self.add_argument(flag, action="store_true", help=help)
        else:
            help = help if default is None else f"{help} [default: {default}]"
            self.add_argument(flag, metavar=metavar, type=kind, help=help or SUPPRESS)

    def read(self, words: list[str], alternatives: Sequence[Sequence[str]] = ()) -> dict[str, Any]:
        """What the flags and variables state, by key.

        `alternatives` are groups of keys that say one thing in different ways. Only one group's variables count:
        that of a flag that was typed, or else the first that has any.
        """
        typed = vars(self.parse_args(self._joined(words)))
        used = [way for stated in (typed, self._variables) for way in alternatives if stated.keys() & way]
        silenced = {key for way in alternatives if used and way is not used[0] for key in way}
        given = {key: self._from_variable(key) for key in self._variables.keys() - silenced - typed.keys()} | typed
        for key in self._required:
            if key not in given:
                self.error(f"the following arguments are required: {flag_of(key)}")
        keep_output_for_results(given)
        return given

    def split_at(self, flag: str, words: list[str]) -> tuple[list[str], dict[str, list[str]]]:
        """The words before the first use of this flag, and those after each use, by the value that it is given."""
        common: list[str] = []
        groups: dict[str, list[str]] = {}
        group = common
        for word in self._joined(words):
            typed, _, value = word.partition("=")
            if typed != flag:
                group.append(word)
            elif not value or value in groups:
                self.error(f"each {flag} needs a name of its own")
            else:
                group = groups[value] = []
        return common, groups

    def _joined(self, words: list[str]) -> list[str]:
        """The word after a flag is its value, also a name such as `-east` that argparse would take for a flag."""
        joined = []
        rest = iter(words)
        for word in rest:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in (*self._kinds, "--json", "--help"):
                self.error(f"there is no flag {flag}; --help lists them")
            takes_value = self._kinds.get(word, bool) is not bool
            value = next(rest, "") if takes_value else ""
            joined.append(f"{word}={value}" if value else word)
        return joined

    def _from_variable(self, key: str) -> object:
        text, kind = self._variables[key], self._kinds[flag_of(key)]
        try:
            return _SWITCH_WORDS[text.lower()] if kind is bool else kind(text)
        except KeyError, ValueError:
            self.error(f"RELAYMARKET_{key.upper()} is {text!r}, which {flag_of(key)} does not take")
