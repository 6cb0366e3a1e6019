"""`relaymarket demo`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.limits import MAX_USERS
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.live_flags import PortFlag, check_live_flags, say
from relaymarket.cli.output import print_json
from relaymarket.cli.scenario_flags import Overrides, scenario_flags
from relaymarket.demo.messages import Cheat

_CHEATS = ", ".join(cheat.value for cheat in Cheat)


@scenario_flags()
def command(
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="A scenario, a users CSV, or the name of an example.")
    ] = None,
    users: Annotated[
        int | None, Option(metavar="N", min=1, max=MAX_USERS, help="This many users; without FILE, under fading.")
    ] = None,
    *,
    overrides: Overrides,
    radio: Annotated[
        str | None, Option(metavar="ENGINE", help="Really relay a signal, with numpy, gnuradio or your own FILE.grc.")
    ] = None,
    record: Annotated[bool, Option("--record", help="Keep the radio's samples under --out, as SigMF.")] = False,
    live: Annotated[bool, Option("--live", help="Show the market in a browser, with controls to play with.")] = False,
    port: PortFlag = None,
    interval: Annotated[
        float | None,
        Option(metavar="S", help="Seconds from a round's start to the next.  [default: 0; several relays 0.1; live 1]"),
    ] = None,
    deadline: Annotated[
        float | None, Option(metavar="S", help="Seconds allowed for each answer.  [default: 2, more for many users]")
    ] = None,
    processes: Annotated[
        int | None, Option(metavar="M", min=1, help="Share M processes among the users.  [default: one each]")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Run without keys.")] = False,
    cheat: Annotated[Cheat | None, Option(metavar="KIND", help=f"Make the relay misbehave: {_CHEATS}.")] = None,
    cheater: Annotated[
        str | None, Option(metavar="NAME", help="Which of several relays misbehaves.  [default: the first]")
    ] = None,
    feed: Annotated[str | None, Option(metavar="ADDRESS", help="Publish each round here, for `watch`.")] = None,
    feed_users: Annotated[bool, Option("--feed-users", help="Put each user's entry on the feed too.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run in this new folder.")] = None,
    json: JsonFlag = False,
) -> None:
    """Run a relay and its users as processes on this machine.

    Without FILE it runs the paper's static network.

    \b
    Examples:
      relaymarket demo --live
      relaymarket demo --users 5 --price 0.5x --out runs/first
      relaymarket demo --cheat short-grant
      relaymarket demo strong-links --radio numpy
    """
    from relaymarket.demo.launch import run_demo
    from relaymarket.demo.options import RIVALS_INTERVAL, Options
    from relaymarket.demo.summary import Summary
    from relaymarket.results.round_table import print_round
    from relaymarket.results.rows import RoundRow
    from relaymarket.scenario import example, load

    check_live_flags(live, port)
    flowgraph = Path(radio) if radio and radio.endswith(".grc") else None
    further = {"users": users, "radio.engine": "gnuradio" if flowgraph else radio}
    overrides |= {key: value for key, value in further.items() if value is not None}
    scenario = load(file or example("fading" if users else "static"), overrides)
    if interval is None:
        interval = 1.0 if live else RIVALS_INTERVAL if scenario.relays else 0.0
    options = Options(
        live=live,
        rounds=scenario.rounds if "rounds" in overrides or not live else None,
        interval=interval,
        deadline=deadline,
        processes=processes,
        insecure=insecure,
        cheat=cheat,
        cheater=cheater,
        out=out,
        feed=feed,
        feed_users=feed_users,
        record=record,
        flowgraph=flowgraph,
    )
    summary = Summary(options, scenario)

    def show(row: RoundRow) -> None:
        summary.add(row)
        if json:
            print_json(row.as_json())
        elif not live:
            print_round(row)

    try:
        if live:
            from relaymarket.results.live.play import play_demo

            disputed = play_demo(scenario, options, port=port, show=show, say=partial(say, json=json))
        else:
            disputed = run_demo(scenario, options, show)
    except KeyboardInterrupt:
        say(summary.text(), json)
        raise
    summary.disputed |= disputed
    say(summary.text(), json)
    summary.warn_of_uncaught_cheat()
    if summary.disputed:
        raise Exit(CHECK_FAILED)
