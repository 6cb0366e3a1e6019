"""A demo's users, one or many in a process. Without a radio or a rule to run, they start without NumPy."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path

from protocol.terms import ANY_SCHEME
from protocol.transport.stop import Stop
from relaymarket.demo.channel_file import ChannelFile
from relaymarket.demo.messages import Overdue, UserJob, UserNote, UsersJob, UsersRelay
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.results.folder import RunFolder
from relaymarket.rules.choice import load_choice
from relaymarket.rules.given import GivenRules, user_terms
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.replaying import checks_of
from relaymarket.rules.strategy import load_strategy
from relaymarket.rules.valuation import valuation_of
from user_node.channel import Channel
from user_node.combiner import Combiner
from user_node.host import UserHost
from user_node.settlement import Settlement


def serve_users(job: UsersJob, demo: DemoPipes, stop: Stop) -> int:
    """Returns the number of disputes."""
    combiners = {user.name: Combiner(load_choice(job.buy_from)) for user in job.users if job.relays[0].name}
    with ExitStack() as stack:
        host = None
        for relay in job.relays:
            host = stack.enter_context(_host_for(relay, job, beside=host))
            _add_users(host, relay, job, combiners, demo)
        assert host
        stack.enter_context(naming_overdue_rules(host.deadline, lambda text: demo.tell(Overdue(text))))
        return host.serve(stop)


def _host_for(relay: UsersRelay, job: UsersJob, beside: UserHost | None) -> UserHost:
    terms = user_terms({**relay.terms, "air": job.radio})
    rules = GivenRules(terms) if terms.open_book else None
    if job.live:
        # Visitors of the live page change the scheme and the price.
        terms = replace(terms, scheme=ANY_SCHEME, price=None)
    return UserHost(
        relay.address,
        inf,
        _path(relay.keys),
        job.market_size * len(job.relays),
        terms=terms,
        given_rules=rules,
        checks_of=checks_of,
        valuation=valuation_of(terms.utility, terms.relaying),
        relay=relay.name,
        beside=beside,
    )


def _add_users(
    host: UserHost, relay: UsersRelay, job: UsersJob, combiners: dict[str, Combiner], demo: DemoPipes
) -> None:
    channels = host.enter_context(closing(ChannelFile(relay.channels, relay.channel_rounds, job.market_size)))
    negotiates = relay.terms["negotiate"]
    for user in job.users:
        measure: Callable[[int], Channel | None] | None = None
        radio = None
        if job.radio:
            from relaymarket.radio.user import SourceAndDestination

            radio = SourceAndDestination(
                job.radio.air,
                user.name,
                keys=_path(relay.keys),
                record=_path(job.radio.record),
                seed=job.radio.seed,
                constellation_every=1 if job.live else 10,
                tolerance_db=relay.terms.get("tolerance_db", 0.0),
            )
            host.enter_context(closing(radio))
        elif user.measurements:
            from relaymarket.readers.measurements import Measurements

            measure = host.enter_context(closing(Measurements(Path(user.measurements))))
        else:
            measure = partial(channels.read, user.place)
        host.add(
            user.name,
            measure,
            receipts=RunFolder(Path(relay.run)).receipts_of(user.name) if relay.run else None,
            on_settlement=partial(_send_note, demo, user, negotiates) if job.send_notes else None,
            strategy=load_strategy(user.strategy),
            radio=radio,
            weight=user.weight,
            valuation=valuation_of(user.utility, relay.terms["relaying"]) if negotiates else None,
            combiner=combiners.get(user.name),
        )


def _send_note(demo: DemoPipes, user: UserJob, negotiates: bool, final: Settlement) -> None:
    note = UserNote(round=final.round, name=user.name, relay=final.relay, measured=final.measured)
    if negotiates:
        known = ("a", "b", "weight") if final.measured else ("a", "b", "weight", "true_a", "true_b", "utility", "rate")
        note.untold = {field: getattr(final, field) for field in known}
    elif not final.measured and (user.measurements or final.relay):
        note.channel = final.true_a or 0.0, final.true_b or 0.0, final.d
    if final.rule and final.verdict == "accepted":
        note.objection = final.reason
    demo.tell(note)


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None
