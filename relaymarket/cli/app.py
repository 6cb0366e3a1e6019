"""What the commands that use Typer share."""

from functools import partialmethod
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from relaymarket.cli.output import keep_output_for_results

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]


class _Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        """This runs after the flags are read, so --help still goes to standard output."""
        keep_output_for_results(ctx.params)
        return super().invoke(ctx)


class _App(typer.Typer):
    command = partialmethod(typer.Typer.command, cls=_Command)


def new_app(help: str | None) -> typer.Typer:
    return _App(
        help=help,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
