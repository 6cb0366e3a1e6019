"""A demo's users, one or many in a process. Without a radio or a rule to run, they start without NumPy."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path

from protocol.terms import ANY_SCHEME
from protocol.transport.stop import Stop
from relaymarket.demo.channel_file import ChannelFile
from relaymarket.demo.messages import Overdue, UserJob, UserNote, UsersJob
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.rules.given import GivenRules, user_terms
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.replaying import checks_of
from relaymarket.rules.strategy import load_strategy
from relaymarket.rules.valuation import valuation_of
from user_node.channel import Channel
from user_node.host import UserHost
from user_node.settlement import Settlement


def serve_users(job: UsersJob, demo: DemoPipes, stop: Stop) -> int:
    """Returns the number of disputes."""
    keys = _path(job.keys)
    terms = user_terms({**job.terms, "air": job.radio})
    rules = GivenRules(terms) if terms.open_book else None
    if job.live:
        # Visitors of the live page change the scheme and the price.
        terms = replace(terms, scheme=ANY_SCHEME, price=None)
    valuation = valuation_of(terms.utility, terms.relaying)
    with UserHost(
        job.address,
        inf,
        keys,
        job.market_size,
        terms=terms,
        given_rules=rules,
        checks_of=checks_of,
        valuation=valuation,
    ) as host:
        channels = host.enter_context(closing(ChannelFile(job.channels, job.channel_rounds, job.market_size)))
        for user in job.users:
            measure: Callable[[int], Channel | None] | None = None
            radio = None
            if job.radio:
                from relaymarket.radio.user import SourceAndDestination

                radio = SourceAndDestination(
                    job.radio.air,
                    user.name,
                    keys=keys,
                    record=_path(job.radio.record),
                    seed=job.radio.seed,
                    constellation_every=1 if job.live else 10,
                    tolerance_db=job.terms.get("tolerance_db", 0.0),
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
                receipts=_path(user.receipts),
                on_settlement=partial(_send_note, demo, user, terms.negotiate) if job.send_notes else None,
                strategy=load_strategy(user.strategy),
                radio=radio,
                weight=user.weight,
                valuation=valuation_of(user.utility, terms.relaying) if terms.negotiate else None,
            )
        if rules or any(user.strategy for user in job.users):
            host.enter_context(naming_overdue_rules(host.deadline, lambda text: demo.tell(Overdue(text))))
        return host.serve(stop)


def _send_note(demo: DemoPipes, user: UserJob, negotiates: bool, final: Settlement) -> None:
    note = UserNote(round=final.round, name=user.name, measured=final.measured)
    if negotiates:
        known = ("a", "b", "weight") if final.measured else ("a", "b", "weight", "true_a", "true_b", "utility", "rate")
        note.untold = {field: getattr(final, field) for field in known}
    elif not final.measured and user.measurements and final.true_a is not None and final.true_b is not None:
        note.channel = final.true_a, final.true_b, final.d
    if final.rule and final.verdict == "accepted":
        note.objection = final.reason
    demo.tell(note)


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None
