"""Our nodes with something changed: `python altered_nodes.py relay|user NAME`.

A fault is named after the case that is meant to find it. A variation differs from our node, and still conforms.
Each is a function that patches the honest node, and imports no more than that node does.
"""

import runpy
import sys
from contextlib import suppress
from importlib import import_module
from itertools import count
from math import ceil
from unicodedata import normalize

import msgpack
import zmq

NEAR = "user_node.checks.tolerance:near"


def wrap(target, wrapper):
    """Puts `wrapper(original, *args)` in the place of `module:name` or `module:Class.name`."""
    module, _, path = target.partition(":")
    *owners, name = path.split(".")
    owner = import_module(module)
    for step in owners:
        owner = getattr(owner, step)
    original = getattr(owner, name)
    setattr(owner, name, lambda *args: wrapper(original, *args))


def rewriting(target, place, type, change):
    """`change(fields)` gives the fields to replace in each such message, or None to lose it."""

    def wrapper(original, *args):
        fields = msgpack.unpackb(args[place])
        if type not in (fields.get("type"), "any"):
            return original(*args)
        if (changes := change(fields)) is None:
            return True
        frame = msgpack.packb(fields | changes) if changes else args[place]
        return original(*args[:place], frame, *args[place + 1 :])

    return lambda: wrap(target, wrapper)


def relay_sends(type, change):
    return rewriting("relay_node.server:RelayServer._send", 2, type, change)


def relay_hears(type, change):
    return rewriting("relay_node.relay:Relay.receive", 3, type, change)


def user_sends(type, change):
    return rewriting("protocol.transport.dialer:Dialer.send", 1, type, change)


def user_hears(type, change):
    return rewriting("user_node.user:User.receive", 1, type, change)


def patch(target, wrapper):
    return lambda: wrap(target, wrapper)


def lose(_fields):
    return None


def scaled(factor, *names):
    return lambda fields: {name: fields[name] * factor for name in names}


def lose_error(code):
    return lambda fields: None if fields["code"] == code else {}


def solving(change):
    """`change(solve, a, b, budget, price, scheme)` stands in for the relay's solver."""
    return patch("relay_node.seller:solve", change)


def skipping(rule):
    """A user that lacks one check."""
    return patch(
        "user_node.account:Account._check",
        lambda check, *args: None if (found := check(*args)) and found.rule == rule else found,
    )


def heeds_any_stamp(take, relay, member, message, *rest):
    from msgspec.structs import replace

    return take(relay, member, replace(message, round=relay.stamp.round), *rest)


def counts_the_last_report(receive, relay, route, *rest):
    if (member := relay.connections.by_route.get(route)) and relay.connections.awaited and b"report" in rest[1]:
        relay.connections.awaited.add(member)
    receive(relay, route, *rest)


def never_gives_up_on_anyone(stop_waiting, connections):
    stop_waiting(connections)
    for member in connections.by_name.values():
        member.away = False


def deadline_times(factor):
    def tick(original, relay, now, may_open):
        before, wake_at = relay.phase, original(relay, now, may_open)
        if relay.phase is not before:
            relay._deadline_at = now + factor * relay.settings.deadline
        return wake_at

    return patch("relay_node.relay:Relay.tick", tick)


def sits_out_deadlines(next_trigger, relay, now):
    trigger, due = next_trigger(relay, now)
    return trigger, relay._deadline_at if relay.phase.name in ("REPORTING", "JUDGING") else due


def tells_everyones_reports(settlement, seller, stamp, record, entry):
    from msgspec import to_builtins

    return to_builtins(settlement(seller, stamp, record, entry)) | {"others": [other.b for other in record.users]}


def overcharges(make_offer, *args):
    offer = make_offer(*args)
    for entry in offer.entries:
        entry.payment *= 1 + 1e-7
    return offer


def splits_evenly(solve, a, b, budget, price, scheme):
    outcome = solve(a, b, budget, price, scheme)
    if outcome.k < 1:
        outcome.grants[:] = budget / len(a)
    return outcome


def takes_any_signature(_verify, *_args):
    return True


def reencodes(leaf, report, *amounts):
    return leaf(msgpack.packb(msgpack.unpackb(report)), *amounts)


def falls_back_to_plain(_handshake_failed, dialer, _event):
    """Not at once: it hangs up, and drops its keys for the connection that it opens after three seconds' silence."""
    if dialer._keys:
        dialer._keys = None
        with suppress(zmq.ZMQError):  # ZeroMQ may have hung up already
            dialer.socket.disconnect(str(dialer.address))


def forgets(name):
    def answer(original, account, opened):
        setattr(account, name, None)
        account.unsettled.clear()
        return original(account, opened)

    return patch("user_node.account:Account.answer", answer)


def keeps_the_last_grant(judge, account, offer, *rest):
    if hasattr(offer, "grant") and (report := account.unsettled.get(offer.stamp)):
        report.grant = None
    return judge(account, offer, *rest)


def forgets_the_secret_hash(take_report, round, member, *rest):
    is_repeated = member.name in round.secret_hashes
    take_report(round, member, *rest)
    if is_repeated:
        round.secret_hashes[member.name] = b""


def finds_names_by_63_bytes(admit, connections, route, curve, name, now):
    for other in list(connections.by_name.values()):
        if other.name != name and other.name.encode()[:63] == name.encode()[:63]:
            connections.dismiss(other, "is replaced")
    return admit(connections, route, curve, name, now)


def normalises_names(read_reports, *args):
    reports = read_reports(*args)
    if isinstance(reports, list) and len({normalize("NFC", report.name) for report in reports}) < len(reports):
        return import_module("user_node.checks.scheme").Rejection("book", "a name is in the book twice")
    return reports


def setting(module, name, value):
    return lambda: setattr(import_module(module), name, value)


def several(*changes):
    return lambda: [change() for change in changes]


def chatters(send, dialer, frame):
    """Says HELLO three times, and PING with everything else."""
    fields = msgpack.unpackb(frame)
    if fields["type"] == "hello":
        send(dialer, frame), send(dialer, frame)
    elif "run" in fields:
        send(dialer, msgpack.packb({name: fields[name] for name in ("version", "run", "restart", "round")} | PING))
    send(dialer, frame)


def reverses_the_book(announce, seller, opened, offer, *rest):
    offer.entries.reverse()
    return announce(seller, opened, offer, *rest)


def stores_and_publishes_nothing(pick, arguments):
    return pick(arguments | {"ledger": None, "feed": None})


PING = {"type": "ping"}
serial = count()

FAULTS = {
    "relay": {
        "2/R-well-formed/every-type": relay_sends("pong", lambda fields: {"round": float(fields["round"])}),
        "2/R-encodings/widest": patch("protocol.commitment:leaf", reencodes),
        "2/R-malformed/wrong-types": relay_hears("report", lambda sent: {"a": 1.0} if sent["a"] is True else {}),
        "2/R-malformed-error/names-the-fault": relay_sends("error", lambda _: {"reason": "bad message"}),
        "2/R-version/other-versions": relay_hears("any", lambda _: {"version": 1}),
        "4/R-replaced/older-connection": relay_sends("error", lose_error("replaced")),
        "4/R-not-joined/stranger": relay_sends("error", lose_error("not-joined")),
        "4/R-open/given-terms": relay_sends("open", lambda _: {"reprice_every": 1}),
        "4/R-wait/slow-answers": deadline_times(0.3),
        "4/R-deadline/silent-users": deadline_times(4),
        "4/R-away/stopped-user": several(
            patch("relay_node.connections:Connections.stop_waiting", never_gives_up_on_anyone),
            patch("relay_node.suspensions:Suspensions.missed", lambda *_: None),
        ),
        "4/R-stale/other-stamp": patch("relay_node.relay:Relay._take_answer", heeds_any_stamp),
        "4/R-first/second-answers": patch("relay_node.relay:Relay.receive", counts_the_last_report),
        "4/R-same-price/three-users": relay_sends("price", lambda _: {"serial": next(serial)}),
        "4/R-private/other-reports": patch("relay_node.seller:Seller.settlement", tells_everyones_reports),
        "4/R-settle/one-rejects": relay_sends("settle", lambda _: {"verdict": "accepted"}),
        "4/R-rejecter/ten-rejections": patch("relay_node.suspensions:Suspensions.rejected", lambda *_: None),
        "4/R-end/last-round": relay_sends("end", lambda _: {"type": "pong"}),
        "6/R-price/several-peaks": solving(lambda solve, a, b, budget, *_: solve(a, b, budget, "clearing")),
        "6/R-held/every-third-round": patch("relay_node.seller:price_for_round", lambda _, policy, *__: policy),
        "6/R-ksbs/bargain": solving(splits_evenly),
        "6/R-budget/crowd": relay_sends("price", scaled(0.999, "allocated")),
        "6/R-payment/each-scale": patch("relay_node.seller:Seller.make_offer", overcharges),
        "8/R-commitment/each-size": relay_sends("grant", lambda sent: {"proof": sent["proof"][:64]}),
        "9/R-rate/burst": patch("relay_node.connections:Connections.within_rate", lambda *_: True),
        "10/R-verify/other-signer": patch("protocol.codec:verify", takes_any_signature),
        "10/R-sign/each-price": patch("protocol.codec:sign", lambda *_: bytes(64)),
        "10/R-retire/open-connection": patch("relay_node.server:RelayServer._check_keys", lambda *_: None),
        "11/R-feed/listed-keys-only": patch("relay_node.server:RelayServer._admits", lambda *_: True),
    },
    "user": {
        "2/U-well-formed/every-type": user_sends("verdict", lambda sent: {"rule": sent.get("rule")}),
        "2/U-encodings/integers": user_hears("price", lambda sent: None if type(sent["price"]) is int else {}),
        "2/U-malformed/wrong-types": user_hears("open", lambda sent: {"round": 9} if sent["round"] == 9 else {}),
        "2/U-version/later-version": user_hears("any", lambda _: {"version": 1}),
        "5/U-report/every-round": user_sends("report", scaled(1.001, "b")),
        "5/U-salt/each-round": user_sends("report", lambda _: {"salt": bytes(16)}),
        "5/U-one-report/repeated-open": forgets("_opened"),
        "5/U-one-verdict/first-stands": patch("user_node.account:Account.judge", keeps_the_last_grant),
        "5/U-stale/earlier-open": forgets("_opened"),
        "5/U-settled/reopened": forgets("latest_settled"),
        "5/U-ping/idle": user_sends("ping", lose),
        "5/U-silence/relay-goes-quiet": patch("user_node.user:User.connection_lost", lambda *_: None),
        "5/U-recall/on-joining-again": user_sends("recall", lose),
        "5/U-end/all-settled": user_hears("end", lose),
        "7/U-accept/rounding": patch(NEAR, lambda _, x, y: abs(x - y) <= 1e-12 * max(x, y)),
        "7/U-check-signature/other-signer": patch("protocol.codec:verify", takes_any_signature),
        "7/U-check-terms/budget": skipping("terms"),
        "7/U-check-commitment/long-proof": skipping("commitment"),
        "7/U-check-policy/held-too-long": skipping("price-policy"),
        "7/U-check-held/changed": forgets("latest_settled"),
        "7/U-check-range/beyond-ideal": skipping("grant-range"),
        "7/U-check-surplus/faint": patch(NEAR, lambda _, x, y: abs(x - y) <= 1e-9 * max(1, x, y)),
        "7/U-check-payment/over": skipping("payment"),
        "7/U-check-totals/withheld": skipping("totals"),
        "7/U-reason/first-failed": user_sends("verdict", lambda _: {"rule": "other"}),
        "9/U-give-up/full": user_hears("error", lose),
        "10/U-curve/plain-server": patch("protocol.transport.dialer:Dialer._handshake_failed", falls_back_to_plain),
        "10/U-sign/each-report": patch("protocol.codec:sign", lambda *_: b""),
    },
}


# These lie in an extension, at a limit or in hard text, where a plain try of each rule does not reach.
def checks_only_round_1(differs, terms, opened):
    return differs(terms, opened) if opened.round == 1 else None


SUBTLE_FAULTS = {
    "relay": {
        "15/R-secret/after-joining-again": patch(
            "relay_node.open_round:OpenRound.take_report", forgets_the_secret_hash
        ),
        "17/R-last-price/false-witness": setting("relay_node.seller", "REMEMBERED_PRICES", 15),
        "4/R-welcome/unusual-names": patch("relay_node.connections:Connections.admit", finds_names_by_63_bytes),
        "4/R-deadline/fraction-of-a-second": deadline_times(5),
        "20/R-same-values/other-utility": relay_hears("hello", lambda sent: {"relaying": "af"}),
    },
    "user": {
        "14/U-same-market/other-scheme-later": patch("user_node.user:differs_at_open", checks_only_round_1),
        "20/U-values/d-for-own-rules": patch("user_node.account:needs_d", lambda _original, _terms: False),
        "17/U-check-book/honest": patch("user_node.checks.open_book:_read_reports", normalises_names),
        "17/U-check-book/split-view": setting("user_node.account", "REMEMBERED_PRICES", 15),
        "5/U-ping/fraction-of-a-second": user_hears("welcome", lambda sent: {"ping": ceil(sent["ping"])}),
    },
}

VARIATIONS = {
    "relay": {
        "spartan": several(
            patch("relay_node.seller:Seller.announce", reverses_the_book),
            patch("relay_node.settings:Settings.pick", stores_and_publishes_nothing),
            relay_sends("any", lambda _: {"vendor": {1: [None]}}),
        ),
        "unhurried": patch("relay_node.relay:Relay._next_trigger", sits_out_deadlines),
    },
    "user": {"chatty": patch("protocol.transport.dialer:Dialer.send", chatters)},
}


def command(role, name):
    return sys.executable, __file__, role, name


if __name__ == "__main__":
    role, name = sys.argv[1:]
    (FAULTS[role] | SUBTLE_FAULTS[role] | VARIATIONS[role])[name]()
    del sys.argv[1:]
    runpy.run_module(f"{role}_node", run_name="__main__")
