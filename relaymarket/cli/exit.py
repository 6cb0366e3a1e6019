"""How every program of ours meets its caller: logs, JSON Lines, signals and exit statuses."""

import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from protocol.errors import BadInput, Unreachable
from protocol.text import plain
from relaymarket.cli.output import results

CHECK_FAILED, BAD_INPUT, UNREACHABLE, OUR_FAULT, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 70, 130, 141


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return plain(super().format(record))


def run(program: Callable[[], object]) -> NoReturn:
    """Run a program to its exit status. Logs go to standard error, from the logger `relaymarket` and its children."""
    _hold_closed_streams()
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.getLogger("relaymarket").addHandler(handler)
    logging.getLogger("relaymarket").setLevel(logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)
    try:
        program()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (BrokenPipeError, SystemExit) as error:
        # Typer turns a closed pipe into status 1, which here means that a check failed.
        if isinstance(error, SystemExit) and not isinstance(error.__context__, BrokenPipeError):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), results().fileno())
        sys.exit(PIPE_CLOSED)
    except Unreachable as error:
        _fail(str(error), UNREACHABLE)
    except BadInput as error:
        _fail(str(error), BAD_INPUT)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), BAD_INPUT)
    except Exception as error:
        if isinstance(error, UnicodeEncodeError) and error.encoding == sys.getfilesystemencoding() != "utf-8":
            problem = f"this locale's encoding, {error.encoding}, cannot write {error.object!a:.200}"
            _fail(f"{problem}. Set PYTHONUTF8=1, or LC_ALL=C.UTF-8.", BAD_INPUT)
        if os.environ.get("RELAYMARKET_TRACEBACK"):
            raise
        _fail(f"a fault in relaymarket: {error!r}. Set RELAYMARKET_TRACEBACK=1 to see where.", OUR_FAULT)
    sys.exit(0)


def _hold_closed_streams() -> None:
    """A closed standard stream would give its number to the next file, and a stray print would land in that file."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def _fail(text: str, status: int) -> NoReturn:
    print("error:", "\n".join(map(plain, text.split("\n"))), file=sys.stderr)
    sys.exit(status)
