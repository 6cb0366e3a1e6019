"""`relaymarket testbed`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from protocol.errors import BadInput
from protocol.limits import MAX_SECONDS
from relaymarket.cli.app import JsonFlag, new_app
from relaymarket.cli.scenario_flags import Overrides, scenario_flags

if TYPE_CHECKING:
    from relaymarket.testbed.deployment import Access
    from relaymarket.testbed.experiment import Request

EXTRA = ("packaging", "supervisor")

command = new_app(
    """Run a scenario on several machines, over SSH.

    The scenario names a `host` for the relay and for each user. A host needs only SSH and Python 3.14 or newer.

    \b
    Example:
      relaymarket testbed run lab.toml --out runs/monday
    """
)


def _seconds(flag: typer.CallbackParam, value: float | None) -> float | None:
    if value is not None and not (0 < value <= MAX_SECONDS or (value == 0 and flag.name == "interval")):
        raise typer.BadParameter(f"{value} is out of range. Give seconds, above 0 and at most {MAX_SECONDS:.0f}.")
    return value


def _check_extra(file: Path) -> Path:
    if missing := [package for package in EXTRA if not find_spec(package)]:
        raise BadInput(
            f"testbeds need the `testbed` extra, and this installation lacks {', '.join(missing)}. "
            "In relaymarket's source folder, run: pip install '.[testbed]'"
        )
    return file


File = Annotated[Path, typer.Argument(metavar="FILE", callback=_check_extra, help="The scenario, with its hosts.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run's folder.  [default: runs/FILE-TIME]")]
Rounds = Annotated[int | None, typer.Option(min=1, metavar="R", help="Overrides the scenario's rounds.")]
Interval = Annotated[
    float | None,
    typer.Option(metavar="S", callback=_seconds, help="Seconds from the start of a round to the next.  [default: 1]"),
]
Deadline = Annotated[
    float | None,
    typer.Option(metavar="S", callback=_seconds, help="Seconds for each answer.  [default: 2 or more]"),
]
SshConfig = Annotated[
    Path | None, typer.Option(metavar="FILE", exists=True, dir_okay=False, help="Use this in place of ~/.ssh/config.")
]
Pythons = Annotated[
    list[str] | None,
    typer.Option("--python", metavar="[HOST=]PATH", help="The Python on one host, or on all. May be repeated."),
]
Timeout = Annotated[
    float | None,
    typer.Option(metavar="S", callback=_seconds, help="Seconds that a host may stay silent in a step.  [default: 60]"),
]
Without = Annotated[list[str] | None, typer.Option(metavar="HOST", help="Go on without this host. May be repeated.")]


def _access(flags: dict[str, Any]) -> Access:
    """`flags` are a command's arguments, by name."""
    from relaymarket.testbed.deployment import Access

    return Access(
        ssh_config=flags["ssh_config"],
        pythons=flags["pythons"] or [],
        timeout=flags["timeout"],
        without=flags.get("without") or [],
    )


def _request(flags: dict[str, Any]) -> Request:
    from relaymarket.testbed.deployment import Pace
    from relaymarket.testbed.experiment import Request

    return Request(
        file=flags["file"],
        access=_access(flags),
        pace=Pace(rounds=flags["rounds"], interval=flags["interval"], deadline=flags["deadline"]),
        overrides=flags["overrides"],
        out=flags["out"],
    )


@command.command()
@scenario_flags(without=("rounds", "set"))
def run(
    file: File,
    out: Out = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES", help="A run for each value, in its own folder under --out. May be repeated."
        ),
    ] = None,
    rounds: Rounds = None,
    *,
    overrides: Overrides,
    interval: Interval = None,
    deadline: Deadline = None,
    without: Without = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Bring the scenario up, show its rounds, collect it and take it down.

    If this command is interrupted or loses its connection, the run goes on. Repeat it to join the run again, or to
    resume a series.

    \b
    Examples:
      relaymarket testbed run lab.toml --rounds 100 --out runs/monday
      relaymarket testbed run lab.toml --vary relay.power_db=10:30:5 --out runs/power
    """
    from relaymarket.testbed import actions

    raise typer.Exit(actions.run(_request(locals()), vary or [], as_json))


@command.command()
@scenario_flags(without=("rounds", "set"))
def up(
    file: File,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where `collect` will put the run.")] = None,
    rounds: Rounds = None,
    *,
    overrides: Overrides,
    interval: Interval = None,
    deadline: Deadline = None,
    without: Without = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Check the hosts, install on them and start the nodes.

    Safe to repeat: it starts whatever has stopped, as after a reboot, and leaves the rest alone.

    \b
    Example:
      relaymarket testbed up lab.toml --python pi-2=/opt/python3.14/bin/python3
    """
    from relaymarket.testbed import actions

    actions.up(_request(locals()), as_json)


@command.command()
def status(
    file: File,
    check: Annotated[bool, typer.Option("--check", help="Exit 1 if any node is not trading.")] = False,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Show each node's state, and whether it is trading.

    \b
    Example:
      relaymarket testbed status lab.toml --check
    """
    from relaymarket.testbed import actions

    raise typer.Exit(actions.status(file, _access(locals()), check, as_json))


@command.command()
def logs(
    file: File,
    names: Annotated[
        list[str] | None,
        typer.Option("--name", metavar="NAME", help="Only this user, or `relay` or `air`. May be repeated."),
    ] = None,
    lines: Annotated[int, typer.Option(min=1, metavar="N", help="Lines from each node.")] = 20,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the end of each node's log.

    \b
    Example:
      relaymarket testbed logs lab.toml --name relay --lines 100
    """
    from relaymarket.testbed import actions

    actions.logs(file, _access(locals()), lines, names or [], as_json)


@command.command()
def collect(
    file: File,
    out: Out = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy the ledger, receipts and logs into a folder for `audit` and `report`.

    The run may be going on. Collecting again brings the same folder up to date.

    \b
    Example:
      relaymarket testbed collect lab.toml --out runs/monday
    """
    from relaymarket.testbed import actions

    actions.collect(file, _access(locals()), out, as_json)


@command.command()
def down(
    file: File,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Collect into this folder after stopping.")] = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="HOST", help="Give up a host that is gone for good. May be repeated.")
    ] = None,
    purge: Annotated[
        bool, typer.Option("--purge", help="Also remove the libraries that hosts keep for later runs.")
    ] = False,
    discard: Annotated[
        bool, typer.Option("--discard", help="Clear the hosts even of results that have not been collected.")
    ] = False,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    timeout: Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Stop the nodes, and clear the hosts if everything has been collected.

    \b
    Example:
      relaymarket testbed down lab.toml --out runs/monday
    """
    from relaymarket.testbed import actions

    actions.down(file, _access(locals()), out, purge, discard, as_json)
