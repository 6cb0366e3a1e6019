import struct
from math import inf
from time import monotonic

from relaymarket.conformance.bench import Skip, require
from relaymarket.conformance.case import Section
from relaymarket.conformance.offer import terms
from relaymarket.conformance.played_user import PlayedUser
from relaymarket.conformance.relay_bench import RelayBench
from relaymarket.conformance.spelling import pack
from relaymarket.conformance.wire import TERMS, Stamp

section = Section(4, "The relay", keys="either")

# Joining


@section.must("R-welcome", keys="both")
def repeated(bench: RelayBench) -> None:
    """WELCOME comes first, and again for a repeated HELLO, which costs the user nothing."""
    ann, ben = bench.start()
    require(ben.heard[0].type == "welcome", "WELCOME before anything else", ben.heard[0])
    ann.hello()
    ann.take(lambda found: found.type == "welcome", "a second WELCOME", None)
    bench.round(ann, ben)


@section.must("R-welcome", keys="both")
def unusual_names(bench: RelayBench) -> None:
    """Names of 128 code points are taken, and names that only look alike are different users."""
    names = ["𐐀" * 128, "ann", "Ann", "ann ", "caf\u00e9", "cafe\u0301"]
    bench.needs_control("who else is in the market")
    bench.round(*bench.start([bench.user(name) for name in names]))


@section.must("R-one-name", keys="both")
def second_name(bench: RelayBench) -> None:
    """A connection that says HELLO and reports under a second name gets nothing in the book."""
    absent = bench.user()
    ann, ben, cas = bench.start(3)
    bench.open(ann, ben, cas)
    ben.hello(name=absent.name)
    for sender, victim in (ben, absent), (cas, ann):
        sender.send_body(pack(sender.draft(name=victim.name)))
        sender.send("pass")
        sender.any_answer()
    ann.report()
    bench.finish(ann)


@section.must("R-rejoin", keys="both")
def new_connection(bench: RelayBench) -> None:
    """A name moves to its newest connection at once, and the older one no longer counts."""
    old, ben = bench.start()
    bench.open(old, ben)
    bench.join(new := bench.user(same_as=old))
    old.report()
    old.any_answer()
    new.send("pass", ben.stamp)
    new.barrier()
    new.invitation = None
    ben.report()
    bench.finish(ben)
    bench.round(new, ben)


@section.should("R-replaced", keys="both")
def older_connection(bench: RelayBench) -> None:
    """The older connection is told that it was replaced."""
    [old] = bench.start(1)
    bench.join(bench.user(same_as=old))
    old.error("replaced")


@section.must("R-not-joined", keys="both")
def stranger(bench: RelayBench) -> None:
    """PING, REPORT, PASS, VERDICT and RECALL before any HELLO get ERROR `not-joined`."""
    stranger = bench.user()
    [ann] = bench.start(1)
    bench.open(ann)
    bench.connect(stranger).stamp = ann.stamp
    stranger.report()
    stranger.error("not-joined")
    for type in "ping", "pass", "verdict", "recall":
        stranger.send(type, None, **({"accepted": True} if type == "verdict" else {}))
        stranger.error("not-joined")
    ann.report()
    bench.finish(ann)


@section.must("R-pong")
def every_state(bench: RelayBench) -> None:
    """PING is answered in every phase, whichever round it names."""
    ann, ben = bench.start()
    bench.open(ann, ben)
    for round in 0, 10**12:
        ann.send("ping", (*ann.stamp[:2], round))
    ann.barrier()
    ann.report()
    ben.report()
    bench.book(ann, ben)
    ann.barrier()
    bench.accept(ann, ben)
    ann.barrier()


# Opening a round


@section.must("R-stamp")
def numbering(bench: RelayBench) -> None:
    """Rounds count up by one under the stamp of WELCOME, also after a round with an empty book."""
    [ann] = bench.start(1)
    run, restart, _ = ann.stamp
    first = bench.open(ann)["round"]
    require(bench.running or (restart, first) == (0, 1), "restart 0 and round 1 at first", bench.opened)
    ann.send("pass")
    for round in first + 1, first + 2:
        bench.round(ann)
        require(ann.stamp == (run, restart, round), f"round {round} of the same run and restart", bench.opened)


@section.must("R-open")
def given_terms(bench: RelayBench) -> None:
    """OPEN has the budget, policy, repricing and deadline that the relay was given."""
    [ann] = bench.start(1, power=31.6, price="0.25x", reprice_every=7)
    wanted = terms("multiple", 0.25, 31.6, 7) | {"deadline": bench.settings["deadline"]}
    require(wanted.items() <= bench.open(ann).fields.items(), f"OPEN with {wanted}", bench.opened)


@section.must("R-open")
def late_joiner(bench: RelayBench) -> None:
    """A user that joins during a round is sent the next OPEN, and so is one that passed."""
    late = bench.user()
    ann, ben = bench.start()
    bench.open(ann, ben)
    bench.join(late)
    ben.send("pass")
    ann.report()
    bench.finish(ann)
    late.regular = True
    bench.round(ann, ben, late)


# Deadlines


@section.must("R-wait")
def slow_answers(bench: RelayBench) -> None:
    """A REPORT and a VERDICT that each take over half the deadline still count."""
    ann, ben = bench.start(brief=True)
    bench.open(ann, ben)
    ann.report()
    bench.pause(0.6 * bench.deadline)
    ben.report()
    bench.book(ann, ben)
    ann.send("verdict", accepted=True)
    bench.pause(0.6 * bench.deadline)
    ben.send("verdict", accepted=True)
    bench.settled(ben)


@section.should("R-prompt")
def all_answered(bench: RelayBench) -> None:
    """A long deadline is not sat out once all have sent REPORT, PASS, BYE or VERDICT."""
    ann, ben, cas = bench.start(3, deadline=bench.timer(3600))
    bench.open(ann, ben, cas)
    ann.report()
    ben.send("pass")
    cas.send("bye")
    bench.until(lambda: ann.got("price"), "PRICE before the deadline")
    bench.book(ann)
    ann.send("verdict", accepted=True)
    bench.until(lambda: ann.got("settle"), "SETTLE before the deadline")


@section.must("R-deadline")
def silent_users(bench: RelayBench) -> None:
    """A missing REPORT and a missing VERDICT each cost one deadline."""
    ann, ben, cas = bench.start(3, brief=True)
    bench.open(ann, ben, cas)
    limit = bench.deadline + bench.slack
    ann.report()
    ben.report()
    bench.until(lambda: ann.got("price", round=ann.stamp[2]), "PRICE at the deadline", within=limit)
    bench.book(ann, ben)
    ann.send("verdict", accepted=True)
    bench.until(lambda: ann.got("settle", round=ann.stamp[2]), "SETTLE at the deadline", within=limit)
    bench.settled(ann)
    bench.settled(ben, "silent")


@section.must("R-deadline")
def all_die(bench: RelayBench) -> None:
    """A round ends although every user in it vanishes before its verdict."""
    newcomer = bench.user()
    users = bench.start(brief=True)
    bench.offered(*users)
    for user in users:
        user.disconnect()
    bench.join(newcomer)
    bench.until(lambda: newcomer.invitation, "the next OPEN", within=2 * bench.deadline + bench.patience)
    bench.round(newcomer)


@section.must("R-away")
def stopped_user(bench: RelayBench) -> None:
    """A user that keeps its connection and sends nothing holds up at most two rounds."""
    ann, ben = bench.start(brief=True)

    def is_held_up(*answering: PlayedUser) -> bool:
        bench.open(*answering)
        began = monotonic()
        for user in answering:
            user.report()
        bench.finish(*answering)
        return monotonic() - began > 0.7 * bench.deadline

    if is_held_up(ann, ben) and is_held_up(ann, ben):
        raise Skip("the relay sits out its deadlines even when all have answered, so no delay is one user's doing")
    ben.ping = inf
    held_up = sum(is_held_up(ann) for _ in range(4))
    require(held_up <= 2, "at most two rounds that take a deadline", f"{held_up} of 4")


@section.must("R-wake")
def after_one_miss(bench: RelayBench) -> None:
    """A user that missed a deadline is served again after a PING."""
    ann, ben = bench.start(brief=True)
    bench.open(ann, ben)
    ann.report()
    ben.ping = inf
    bench.book(ann)
    ben.barrier()
    bench.accept(ann)
    ben.regular = False
    bench.round(ann, ben)


# Which answers count


def _other_stamps(stamp: Stamp) -> list[Stamp]:
    run, restart, round = stamp
    other_run = run.translate(str.maketrans("0123456789abcdef", "123456789abcdef0"))
    return [
        (other_run, restart, round),
        (run, restart + 1, round),
        (run, restart, round - 1),
        (run, restart, round + 1),
    ]


@section.must("R-stale", keys="both")
def other_stamp(bench: RelayBench) -> None:
    """A REPORT, PASS or VERDICT of another run, restart or round does not count."""
    ann, ben = bench.start()
    bench.round(ann, ben)
    bench.open(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send_body(pack(ann.draft(stamp, a=99.0)))
        ben.send("pass", stamp)
    ann.report()
    ben.report()
    bench.book(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send("verdict", stamp, accepted=False)
    bench.accept(ann, ben)


@section.must("R-stale")
def wrong_state(bench: RelayBench) -> None:
    """A VERDICT before the price, and a REPORT or PASS after it, do not count."""
    ann, ben = bench.start()
    bench.open(ann, ben)
    ann.send("verdict", accepted=False)
    ann.report()
    ben.send("pass")
    bench.book(ann)
    ben.report()
    ben.barrier()
    ann.send("pass")
    bench.accept(ann)
    bench.round(ann, passing=[ben])


@section.must("R-first")
def second_answers(bench: RelayBench) -> None:
    """A second REPORT, PASS or VERDICT changes nothing."""
    ann, ben, cas, last = bench.start(4)
    bench.open(ann, ben, cas, last)
    ann.report()
    ann.send_body(pack(ann.draft(a=99.0)))
    ben.report()
    ben.send("pass")
    cas.send("pass")
    cas.report()
    for user in ann, ben, cas:
        user.barrier()
    last.report()
    bench.book(ann, ben, last)
    ann.send("verdict", accepted=True)
    ann.send("verdict", accepted=False)
    ann.barrier()
    bench.accept(ben, last)
    bench.settled(ann)


# The book and its settlement


@section.must("R-book")
def non_buyers(bench: RelayBench) -> None:
    """Users that buy nothing are in the book, one that passes is not, and PRICE has the terms of OPEN."""
    ann, ben, cas, passing = bench.start(4)
    ben.channel, cas.channel = (0.0, 0.0), (1e-30, 1e-30)
    for offer in bench.round(ann, ben, cas, passing=[passing]):
        opened, priced = ({name: fields[name] for name in TERMS} for fields in (bench.opened.fields, offer))
        require(priced == opened, f"PRICE with {opened}", priced)


@section.must("R-same-price", keys="both")
def three_users(bench: RelayBench) -> None:
    """Three users get one PRICE, byte for byte."""
    users = bench.start(3)
    bench.round(*users)
    frames = {price.frame for user in users for price in user.got("price", round=user.stamp[2])}
    require(len(frames) == 1, "the same bytes for all", f"{len(frames)} different frames")


@section.must("R-private", keys="both")
def other_reports(bench: RelayBench) -> None:
    """Nothing that a user is sent holds another's a, b or salt."""
    ann, ben = bench.start()
    ben.channel = 5.918273645546372, 0.8372615049382716
    bench.round(ann, ben)
    ann.recall(ann.stamp)
    secrets = {"salt": [ben.reported["salt"], ben.reported["salt"].hex().encode()]}
    for name in "ab":
        value = ben.reported[name]
        secrets[name] = [struct.pack(">d", value), struct.pack("<d", value), repr(value)[:12].encode()]
    for found in ann.heard:
        for name, forms in secrets.items():
            require(not any(form in found.frame for form in forms), f"nothing with the {name} of {ben.label}", found)


@section.must("R-settle")
def one_rejects(bench: RelayBench) -> None:
    """Each SETTLE has its user's verdict and grant, whatever the others said."""
    bench.needs_new_names()
    ann, ben, cas = bench.start(3)
    bench.offered(ann, ben, cas)
    cas.send("verdict", accepted=False, rule="surplus", reason="rejected by the conformance kit")
    bench.accept(ann, ben)
    bench.settled(cas, "rejected")


@section.must("R-recall", keys="both")
def finished_rounds(bench: RelayBench) -> None:
    """RECALL on a new connection gets the last two rounds' SETTLE again, and `absent` for a round that was passed."""
    ann, ben = bench.start()
    bench.round(ben, passing=[ann])
    bench.round(ann, ben)
    settled = ann.got("settle", round=ann.stamp[2])[0]
    run, restart, round = ann.stamp
    bench.join(again := bench.user(same_as=ann))
    recalled = again.recall(ann.stamp)
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
    passed = again.recall((run, restart, round - 1))
    nothing = {"verdict": "absent", "price": 0, "k": 0, "grant": 0, "payment": 0}
    require(nothing.items() <= passed.fields.items(), f"SETTLE with {nothing}", passed)


@section.should("R-rejecter")
def ten_rejections(bench: RelayBench) -> None:
    """A user that rejects ten correct grants is suspended."""
    bench.needs_new_names()
    ann, rejecter = bench.start()
    bench.open(ann, rejecter)
    for _ in range(10):
        ann.report()
        rejecter.report()
        bench.book(ann, rejecter)
        rejecter.send("verdict", accepted=False)
        bench.accept(ann)
        bench.open(ann)
        rejecter.barrier()
        if rejecter.got("error", code="suspended") or not rejecter.got("open", round=ann.stamp[2]):
            return
        rejecter.stamp = ann.stamp
    require(False, "a round without the rejecter", "an eleventh OPEN for it")


# The end, and starting again


@section.must("R-end")
def last_round(bench: RelayBench) -> None:
    """END follows the last round's SETTLE."""
    users = bench.start(rounds=2)
    bench.round(*users)
    bench.round(*users)
    for user in users:
        user.take(lambda found: found.type == "end", "END", None)
        last = [found.type.upper() for found in user.heard if found.type in ("open", "settle", "end")][-3:]
        require(last == ["OPEN", "SETTLE", "END"], "OPEN, SETTLE, END", ", ".join(last))


def _crash_in_round_3(bench: RelayBench, ledger: bool) -> tuple[PlayedUser, PlayedUser]:
    """A user as it was when the relay died, and as it is in the first round afterwards."""
    bench.needs_control("its process")
    [before] = bench.start(1, ledger=bench.folder / "ledger" if ledger else None)
    bench.round(before)
    bench.round(before)
    bench.offered(before)
    [after] = bench.restart([before])
    bench.open(after)
    (run, restart, _), now = before.stamp, after.stamp
    fresh = now[0] != run or (now[1] > restart and now[2] > 2)
    require(fresh, f"a new run, or a restart above {restart} and a round above 2", bench.opened, "R-restart")
    return before, after


@section.must("R-restart")
def without_ledger(bench: RelayBench) -> None:
    """A relay that is killed and has no storage reuses no stamp."""
    _crash_in_round_3(bench, ledger=False)


@section.must("R-restart")
def with_ledger(bench: RelayBench) -> None:
    """A relay that is killed and was given storage reuses no stamp and no settled round."""
    _crash_in_round_3(bench, ledger=True)


@section.should("R-ledger", keys="both")
def carries_on(bench: RelayBench) -> None:
    """A relay that is killed carries on with its run, and remembers what it settled."""
    before, after = _crash_in_round_3(bench, ledger=True)
    require(after.stamp[0] == before.stamp[0], "the same run as before", bench.opened)
    settled = before.got("settle", round=2)[0]
    recalled = after.recall((*before.stamp[:2], 2))
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
