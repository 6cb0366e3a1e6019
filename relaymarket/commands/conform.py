"""`relaymarket conform`: does a relay or a user keep to the protocol?"""

from pathlib import Path
from typing import Annotated

import typer

from protocol.program.exit import CHECK_FAILED
from relaymarket.commands import JsonFlag, new_app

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
Jobs = Annotated[int, typer.Option(min=1, max=64, metavar="N", help="Cases at a time, each with its own program.")]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report as JUnit XML.")]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report as one HTML page.")]

JOBS = 12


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
    jobs: Jobs = JOBS,
    json: JsonFlag = False,
    junit: Junit = None,
    html: Html = None,
) -> None:
    """Play the users against a relay.

    \b
    Example:
      relaymarket conform relay --only R-ksbs -- ./my-relay --listen {bind}
    """
    from relaymarket.conformance.command import Reports, conform, list_cases, node_under_test, plan_of

    node = node_under_test("relay", program or (), connect, keys, time_scale)
    plan = plan_of(node, only or (), exclude or (), with_keys)
    if list_:
        list_cases(plan, json)
    elif not conform(node, plan, strict, jobs, Reports(json, junit, html)):
        raise typer.Exit(CHECK_FAILED)


@command.command()
def user(
    program: Command = None,
    only: Only = None,
    exclude: Exclude = None,
    list_: List = False,
    strict: Strict = False,
    with_keys: WithKeys = None,
    time_scale: TimeScale = 1.0,
    jobs: Jobs = JOBS,
    json: JsonFlag = False,
    junit: Junit = None,
    html: Html = None,
) -> None:
    """Play the relay against a user.

    \b
    Example:
      relaymarket conform user --without-keys -- ./my-user --relay {connect}
    """
    from relaymarket.conformance.command import Reports, conform, list_cases, node_under_test, plan_of

    node = node_under_test("user", program or (), None, None, time_scale)
    plan = plan_of(node, only or (), exclude or (), with_keys)
    if list_:
        list_cases(plan, json)
    elif not conform(node, plan, strict, jobs, Reports(json, junit, html)):
        raise typer.Exit(CHECK_FAILED)


@command.command()
def vectors() -> None:
    """Print the test vectors, as JSON.

    \b
    Example:
      relaymarket conform vectors > vectors.json
    """
    from importlib.resources import files

    typer.echo(files("relaymarket.conformance").joinpath("vectors.json").read_bytes(), nl=False)
