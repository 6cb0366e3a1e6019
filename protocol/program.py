"""How every program of ours meets its caller: logs, JSON Lines, signals and exit statuses."""

import json
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from protocol.errors import BadInput, Unreachable
from protocol.text import plain

CHECK_FAILED, BAD_INPUT, UNREACHABLE, OUR_FAULT, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 70, 130, 141

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]


def new_app(help: str | None = None) -> typer.Typer:
    return typer.Typer(
        help=help,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def setting(variable: str, metavar: str, help: str) -> object:
    """A flag that a node also takes from the environment, which is how the conformance kit passes it."""
    flag = "--" + variable.lower().replace("_", "-")
    return typer.Option(flag, metavar=metavar, help=help, envvar=f"RELAYMARKET_{variable}", show_envvar=False)


def print_json(row: object) -> None:
    print(json.dumps(row, allow_nan=False), flush=True)


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return plain(super().format(record))


def run(program: Callable[[], object] | typer.Typer, name: str) -> NoReturn:
    """Run a program to its exit status. Logs go to standard error, from the logger `relaymarket` and its children."""
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.getLogger("relaymarket").addHandler(handler)
    logging.getLogger("relaymarket").setLevel(logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)
    try:
        program(prog_name=name) if isinstance(program, typer.Typer) else program()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (BrokenPipeError, SystemExit) as error:
        # Typer turns a closed pipe into status 1, which here means that a check failed.
        if isinstance(error, SystemExit) and not isinstance(error.__context__, BrokenPipeError):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(PIPE_CLOSED)
    except Unreachable as error:
        _fail(str(error), UNREACHABLE)
    except BadInput as error:
        _fail(str(error), BAD_INPUT)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), BAD_INPUT)
    except Exception as error:
        if os.environ.get("RELAYMARKET_TRACEBACK"):
            raise
        _fail(f"a fault in relaymarket: {error!r}. Set RELAYMARKET_TRACEBACK=1 to see where.", OUR_FAULT)
    sys.exit(0)


def run_command(command: Callable[..., None], name: str) -> NoReturn:
    app = new_app()
    app.command()(command)
    run(app, name)


def _fail(text: str, status: int) -> NoReturn:
    print("error:", "\n".join(map(plain, text.split("\n"))), file=sys.stderr)
    sys.exit(status)
