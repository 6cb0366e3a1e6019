"""Our nodes with a fault that one try of each rule does not show: `python deep_faults.py relay|user NAME`.

These show the second time, in combination, in a large book or late in a run. The random exchanges have to find them.
"""

import os
import runpy
import sys
import time
from itertools import count
from pathlib import Path
from random import Random

sys.path.insert(0, str(Path(__file__).parent))

from altered_nodes import patch, relay_sends

verdicts = {}
verified = []
reports = count(1)
restarts = set()


def remembers_verdicts(close_book, seller, offer):
    for entry in offer.entries:
        if entry.verdict == "silent":
            entry.verdict = verdicts.get(entry.name, "silent")
        verdicts[entry.name] = entry.verdict


def recalls_silence_as_acceptance(looked_up, relay, name, recall, record):
    for entry in record.users if record else ():
        if entry.verdict == "silent":
            entry.verdict = "accepted"
    looked_up(relay, name, recall, record)


def drops_the_report_at_bye(serve, relay, route, curve, member, message, now):
    if member and type(message).__name__ == "Bye" and relay.phase.name == "REPORTING":
        relay.round.book.pop(member.name, None)
    serve(relay, route, curve, member, message, now)


def settles_on_the_old_connection(committed, relay, *rest):
    members = relay.connections.by_name
    relay.connections.by_name = members | {name: old for name, old in relay.round.asked.items() if name in members}
    committed(relay, *rest)
    relay.connections.by_name = members


def forgets_the_held_price(start, relay, *rest):
    start(relay, *rest)
    relay._previous_price = None


def verifies_until_one_is_good(verify, body, signature, key):
    if key not in verified and verify(body, signature, key):
        verified.append(key)
    return key in verified


def lets_a_ping_extend_the_deadline(serve, relay, route, curve, member, message, now):
    if type(message).__name__ == "Ping":
        relay._deadline_at = None
    serve(relay, route, curve, member, message, now)


def stops_at_the_first_dip(optimal_price, ranking, budget, b_lb):
    best_price, best_revenue = None, -1.0
    for b, s1, s2 in zip(*ranking, strict=True):
        price = max((s1 / (2 * s2)) ** 2, b_lb) if s2 else b_lb
        if price > b:
            continue
        revenue = s1 * price**0.5 - s2 * price
        if revenue < best_revenue:
            break
        best_price, best_revenue = price, revenue
    return b_lb if best_price is None else best_price


def exits_when_idle(tick, relay, now, may_open):
    if relay.connections.by_name or not hasattr(relay, "busy_at"):
        relay.busy_at = now
    if now - relay.busy_at > 30:
        os._exit(0)
    return tick(relay, now, may_open)


def trusts_held_rounds(check, account, opened, report, price, grant):
    return None if price.held else check(account, opened, report, price, grant)


def pays_as_no_buyer(check_grant, scheme, price, line):
    return None if line.buyer.b <= price.price else check_grant(scheme, price, line)


def divides_by_b(ideal, buyer, *rest):
    return ideal(buyer, *rest) + 0 / buyer.b


def exits_after_256_reports(report, *args):
    if next(reports) > 256:
        os._exit(0)
    return report(*args)


def dies_at_the_second_restart(join, account, welcome):
    restarts.add((welcome.run, welcome.restart))
    if sum(run == welcome.run for run, _ in restarts) > 2:
        os._exit(1)
    join(account, welcome)


def salts_with_the_clock(report, account, *rest):
    account.random_bytes = Random(int(time.time() * 10)).randbytes
    return report(account, *rest)


def in_relay(method, change):
    return patch(f"relay_node.relay:Relay.{method}", change)


def in_account(method, change):
    return patch(f"user_node.account:Account.{method}", change)


# Each fault comes with an exchange that finds it under the default seed.
FAULTS = {
    "relay": {
        "last verdict for silence": (patch("relay_node.seller:Seller.close_book", remembers_verdicts), "deadlines-1"),
        "recalls silence wrongly": (in_relay("looked_up", recalls_silence_as_acceptance), "mixed-2"),
        "BYE drops the report": (in_relay("_serve", drops_the_report_at_bye), "mixed-1"),
        "old connection": (in_relay("committed", settles_on_the_old_connection), "mixed-1"),
        "forgets a hold": (in_relay("__init__", forgets_the_held_price), "restarts-2"),
        "verifies once": (patch("protocol.codec:verify", verifies_until_one_is_good), "mixed-2"),
        "PING extends": (in_relay("_serve", lets_a_ping_extend_the_deadline), "deadlines-1"),
        "short proofs": (relay_sends("grant", lambda sent: {"proof": sent["proof"][: 5 * 32]}), "crowd-2"),
        "first dip": (patch("relay_game.stackelberg:optimal_price", stops_at_the_first_dip), "books-1"),
        "exits when idle": (in_relay("tick", exits_when_idle), "no-users-33s"),
        "wraps its rounds": (relay_sends("open", lambda sent: {"round": sent["round"] % 65_536}), "marathon"),
    },
    "user": {
        "trusts held rounds": (in_account("_check", trusts_held_rounds), "mixed-1"),
        "pays as no buyer": (patch("user_node.account:check_grant", pays_as_no_buyer), "whole-range-1"),
        "crashes at b = 0": (patch("user_node.checks.buyer:Buyer.ideal", divides_by_b), "edges-1"),
        "256 reports": (in_account("_report", exits_after_256_reports), "long-run"),
        "second restart": (in_account("join", dies_at_the_second_restart), "mixed-2"),
        "salt from the clock": (in_account("_report", salts_with_the_clock), "mixed-2"),
    },
}


def command(role, name):
    return sys.executable, __file__, role, name


if __name__ == "__main__":
    role, name = sys.argv[1:]
    FAULTS[role][name][0]()
    del sys.argv[1:]
    runpy.run_module(f"{role}_node", run_name="__main__")
