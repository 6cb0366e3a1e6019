"""`relaymarket testbed`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import BadInput
from protocol.limits import MAX_SECONDS
from relaymarket.commands import JsonFlag, new_app

EXTRA = {"ansible": "ansible-core", "ansible_runner": "ansible-runner", "packaging": "packaging"}

command = new_app(
    """Run a scenario on several machines, over SSH.

    The scenario names a `host` for the relay and for each user. A host needs only SSH and Python 3.10 or newer.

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
    if missing := [package for module, package in EXTRA.items() if not find_spec(module)]:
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
    float | None, typer.Option(metavar="S", callback=_seconds, help="Seconds for each phase of a round.  [default: 2]")
]
SshConfig = Annotated[
    Path | None, typer.Option(metavar="FILE", exists=True, dir_okay=False, help="Use this in place of ~/.ssh/config.")
]
Pythons = Annotated[
    list[str] | None,
    typer.Option("--python", metavar="[HOST=]PATH", help="The Python on one host, or on all. May be repeated."),
]


@command.command()
def run(
    file: File,
    out: Out = None,
    rounds: Rounds = None,
    interval: Interval = None,
    deadline: Deadline = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    as_json: JsonFlag = False,
) -> None:
    """Bring the scenario up, show its rounds, collect it and take it down.

    If this command is interrupted or loses its connection, the run goes on. Repeat it to join the run again.

    \b
    Example:
      relaymarket testbed run lab.toml --rounds 100 --out runs/monday
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access, Pace

    raise typer.Exit(
        actions.run(file, Access(ssh_config, pythons or []), Pace(rounds, interval, deadline), out, as_json)
    )


@command.command()
def up(
    file: File,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where `collect` will put the run.")] = None,
    rounds: Rounds = None,
    interval: Interval = None,
    deadline: Deadline = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    as_json: JsonFlag = False,
) -> None:
    """Check the hosts, install on them and start the nodes.

    Safe to repeat: it starts whatever has stopped, as after a reboot, and leaves the rest alone.

    \b
    Example:
      relaymarket testbed up lab.toml --python pi-2=/opt/python3.12/bin/python3
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access, Pace

    actions.up(file, Access(ssh_config, pythons or []), Pace(rounds, interval, deadline), out, as_json)


@command.command()
def status(file: File, ssh_config: SshConfig = None, pythons: Pythons = None, as_json: JsonFlag = False) -> None:
    """Show each node's state and the last round.

    \b
    Example:
      relaymarket testbed status lab.toml
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access

    actions.status(file, Access(ssh_config, pythons or []), as_json)


@command.command()
def logs(
    file: File,
    names: Annotated[
        list[str] | None, typer.Option("--name", metavar="NAME", help="Only this user, or `relay`. May be repeated.")
    ] = None,
    lines: Annotated[int, typer.Option(min=1, metavar="N", help="Lines from each node.")] = 20,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the end of each node's log.

    \b
    Example:
      relaymarket testbed logs lab.toml --name relay --lines 100
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access

    actions.logs(file, Access(ssh_config, pythons or []), lines, names or [], as_json)


@command.command()
def collect(
    file: File, out: Out = None, ssh_config: SshConfig = None, pythons: Pythons = None, as_json: JsonFlag = False
) -> None:
    """Copy the ledger, receipts and logs into a folder for `audit` and `report`.

    The run may be going on. Collecting again brings the same folder up to date.

    \b
    Example:
      relaymarket testbed collect lab.toml --out runs/monday
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access

    actions.collect(file, Access(ssh_config, pythons or []), out, as_json)


@command.command()
def down(
    file: File,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Collect into this folder after stopping.")] = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="HOST", help="Give up a host that is gone for good. May be repeated.")
    ] = None,
    ssh_config: SshConfig = None,
    pythons: Pythons = None,
    as_json: JsonFlag = False,
) -> None:
    """Stop the nodes, and clear the hosts if everything has been collected.

    \b
    Example:
      relaymarket testbed down lab.toml --out runs/monday
    """
    from relaymarket.testbed import actions
    from relaymarket.testbed.deployment import Access

    actions.down(file, Access(ssh_config, pythons or []), out, without or [], as_json)
