"""`relaymarket conform`: does a relay or a user keep to the protocol?"""

from pathlib import Path
from typing import Annotated, Any

import typer

from relaymarket.cli.app import JsonFlag, new_app
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.output import results

command = new_app(
    """Test any relay or user against the protocol's specification.

    \b
    Example:
      relaymarket conform user --html report.html -- node examples/javascript/user.mjs
    """
)

Command = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="-- COMMAND",
        help="The program to test; ours if left out. It gets its settings as RELAYMARKET_… variables, "
        "and in placeholders such as {bind} and {connect}.",
    ),
]
Only = Annotated[
    list[str] | None,
    typer.Option("--only", metavar="ID", help="Run just this case, rule or section. Takes wildcards; may be repeated."),
]
Exclude = Annotated[list[str] | None, typer.Option("--exclude", metavar="ID", help="Leave these out, chosen likewise.")]
List = Annotated[bool, typer.Option("--list", help="List the cases, and run none.")]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on a SHOULD too.")]
WithKeys = Annotated[
    bool | None, typer.Option("--with-keys/--without-keys", help="Run only so. Both, if left out.", show_default=False)
]
TimeScale = Annotated[float, typer.Option(metavar="FACTOR", help="Multiply every time limit, for a slow board.")]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, max=64, metavar="N", help="Cases at a time, each with its own program: 16, or 4 with --host."),
]
FailFast = Annotated[bool, typer.Option("--fail-fast", help="Stop at the first failure.")]
Soak = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Then go on for this long, with fresh seeds, long idles and long runs."),
]
Seed = Annotated[int | None, typer.Option(min=0, metavar="S", help="The seed of the random exchanges; 1 if left out.")]
Host = Annotated[str | None, typer.Option(metavar="SSH_HOST", help="Run the program on this machine, over SSH.")]
SshConfig = Annotated[
    Path | None,
    typer.Option(metavar="FILE", exists=True, dir_okay=False, help="With --host: in place of ~/.ssh/config."),
]
Trace = Annotated[Path | None, typer.Option(metavar="FILE", help="Write every message, decoded, as JSON Lines.")]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report as JUnit XML.")]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report as one HTML page.")]


def _conform(flags: dict[str, Any]) -> None:
    from relaymarket.conformance.command import ConformFlags, conform

    lists: dict[str, Any] = {name: flags[name] or () for name in ("program", "only", "exclude")}
    if not conform(ConformFlags(**flags | lists)):
        raise typer.Exit(CHECK_FAILED)


@command.command()
def relay(
    program: Command = None,
    connect: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Test a relay that is already running, and has no other users."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With --connect: relay.pub, and listed users' .key files.")
    ] = None,
    only: Only = None,
    exclude: Exclude = None,
    list_: List = False,
    strict: Strict = False,
    with_keys: WithKeys = None,
    time_scale: TimeScale = 1.0,
    jobs: Jobs = None,
    fail_fast: FailFast = False,
    soak: Soak = None,
    seed: Seed = None,
    host: Host = None,
    ssh_config: SshConfig = None,
    trace: Trace = None,
    json: JsonFlag = False,
    junit: Junit = None,
    html: Html = None,
) -> None:
    """Play the users against a relay.

    \b
    Example:
      relaymarket conform relay --only R-ksbs -- ./my-relay --listen {bind}
    """
    _conform({"role": "relay", **locals()})


@command.command()
def user(
    program: Command = None,
    only: Only = None,
    exclude: Exclude = None,
    list_: List = False,
    strict: Strict = False,
    with_keys: WithKeys = None,
    time_scale: TimeScale = 1.0,
    jobs: Jobs = None,
    fail_fast: FailFast = False,
    soak: Soak = None,
    seed: Seed = None,
    host: Host = None,
    ssh_config: SshConfig = None,
    trace: Trace = None,
    json: JsonFlag = False,
    junit: Junit = None,
    html: Html = None,
) -> None:
    """Play the relay against a user.

    \b
    Example:
      relaymarket conform user --without-keys -- ./my-user --relay {connect}
    """
    _conform({"role": "user", **locals()})


@command.command()
def vectors() -> None:
    """Print the test vectors, as JSON.

    \b
    Example:
      relaymarket conform vectors > vectors.json
    """
    from importlib.resources import files

    typer.echo(files("relaymarket.conformance").joinpath("vectors.json").read_bytes(), results(), nl=False)
