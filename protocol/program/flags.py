"""The nodes' command lines. They use argparse, since importing Typer would double a user's time to start."""

import os
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable


class Flags(ArgumentParser):
    def __init__(self, program: str, description: str, example: str) -> None:
        super().__init__(
            program,
            "%(prog)s [OPTIONS]",
            description,
            f"Example:\n  {program} {example}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        self._take_values: set[str] = set()

    def value(
        self,
        flag: str,
        metavar: str,
        kind: Callable[[str], object],
        help: str,
        default: object = None,
        required: bool = False,
    ) -> None:
        """The value may also come from RELAYMARKET_FLAG in the environment, as the conformance kit passes it."""
        if kind is bool:
            self.add_argument(flag, action="store_true", help=help)
            return
        given = os.environ.get("RELAYMARKET_" + flag[2:].upper().replace("-", "_"))
        help += " [required]" if required else "" if default is None else f" [default: {default}]"
        self.add_argument(
            flag, metavar=metavar, type=kind, help=help, default=given or default, required=required and not given
        )
        self._take_values.add(flag)

    def read(self, words: list[str]) -> Namespace:
        """The word after a flag is its value, also a name such as `-east` that argparse would take for a flag."""
        self.add_argument("--json", action="store_true", help="Print JSON Lines.")
        rest = iter(words)
        joined = [
            f"{word}={value}" if word in self._take_values and (value := next(rest, "")) else word for word in rest
        ]
        known = {flag for action in self._actions for flag in action.option_strings}
        for flag in (word.partition("=")[0] for word in joined if word.startswith("--")):
            if flag not in known:  # argparse would first complain of the required flag that this one was meant to be
                self.error(f"there is no flag {flag}; --help lists them")
        return self.parse_args(joined)
