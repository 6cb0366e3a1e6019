import struct
from functools import partial
from math import inf
from time import monotonic

from relaymarket.conformance.cases.catalogue import Section
from relaymarket.conformance.harness.base import Skip, require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import TERMS, Stamp
from relaymarket.conformance.spec.offers import terms

section = Section(4, "The relay", keys="either")

# Joining


@section.must("R-welcome", keys="both")
def repeated(kit: RelayHarness) -> None:
    """WELCOME comes first, and again for a repeated HELLO, which costs the user nothing."""
    ann, ben = kit.start()
    require(ben.heard[0].type == "welcome", "WELCOME before anything else", ben.heard[0])
    ann.hello()
    ann.take(lambda found: found.type == "welcome", "a second WELCOME", None)
    kit.round(ann, ben)


@section.must("R-welcome", keys="both")
def unusual_names(kit: RelayHarness) -> None:
    """Names of 128 code points are taken, and names that only look alike are different users."""
    names = ["𐐀" * 128, "ann", "Ann", "ann ", "caf\u00e9", "cafe\u0301", "~\xa0\u2027\u202f\u2065\u206a"]
    kit.needs_control("who else is in the market")
    kit.round(*kit.start([kit.user(name) for name in names]))


@section.must("R-one-name", keys="both")
def second_name(kit: RelayHarness) -> None:
    """A connection that says HELLO and reports under a second name gets nothing in the book."""
    absent = kit.user()
    ann, ben, cas = kit.start(3)
    kit.open(ann, ben, cas)
    ben.hello(name=absent.name)
    for sender, victim in (ben, absent), (cas, ann):
        sender.send_body(pack(sender.draft(name=victim.name)))
        sender.send("pass")
        sender.any_answer()
    ann.report()
    kit.finish(ann)


@section.must("R-rejoin", keys="both")
def new_connection(kit: RelayHarness) -> None:
    """A name moves to its newest connection at once, and the older one no longer counts."""
    old, ben = kit.start()
    kit.open(old, ben)
    kit.join(new := kit.user(same_as=old))
    old.report()
    old.any_answer()
    new.send("pass", ben.stamp)
    new.barrier()
    new.pending_open = None
    ben.report()
    kit.finish(ben)
    kit.round(new, ben)


@section.should("R-replaced", keys="both")
def older_connection(kit: RelayHarness) -> None:
    """The older connection is told that it was replaced."""
    [old] = kit.start(1)
    kit.join(kit.user(same_as=old))
    old.error("replaced")


@section.must("R-not-joined", keys="both")
def stranger(kit: RelayHarness) -> None:
    """PING, REPORT, PASS, VERDICT and RECALL before any HELLO get ERROR `not-joined`."""
    stranger = kit.user()
    [ann] = kit.start(1)
    kit.open(ann)
    kit.connect(stranger).stamp = ann.stamp
    stranger.report()
    stranger.error("not-joined")
    for type in "ping", "pass", "verdict", "recall":
        stranger.send(type, None, **({"accepted": True} if type == "verdict" else {}))
        stranger.error("not-joined")
    ann.report()
    kit.finish(ann)


@section.must("R-pong")
def every_state(kit: RelayHarness) -> None:
    """PING is answered in every phase, whichever round it names."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    for round in 0, 10**12:
        ann.send("ping", (*ann.stamp[:2], round))
    ann.barrier()
    ann.report()
    ben.report()
    kit.book(ann, ben)
    ann.barrier()
    kit.accept(ann, ben)
    ann.barrier()


# Opening a round


@section.must("R-stamp")
def numbering(kit: RelayHarness) -> None:
    """Rounds count up by one under the stamp of WELCOME, also after a round with an empty book."""
    [ann] = kit.start(1)
    run, restart, _ = ann.stamp
    first = kit.open(ann)["round"]
    require(kit.running or (restart, first) == (0, 1), "restart 0 and round 1 at first", kit.opened)
    ann.send("pass")
    for round in first + 1, first + 2:
        kit.round(ann)
        require(ann.stamp == (run, restart, round), f"round {round} of the same run and restart", kit.opened)


@section.must("R-open")
def given_terms(kit: RelayHarness) -> None:
    """OPEN has the budget, policy, repricing and deadline that the relay was given."""
    [ann] = kit.start(1, power=31.6, price="0.25x", reprice_every=7)
    wanted = terms("multiple", 0.25, 31.6, 7) | {"deadline": kit.settings["deadline"]}
    require(wanted.items() <= kit.open(ann).fields.items(), f"OPEN with {wanted}", kit.opened)


@section.must("R-open")
def given_interval(kit: RelayHarness) -> None:
    """Rounds open no sooner after one another than the relay was told."""
    ann, ben = kit.user(), kit.user()
    kit.start([ann], users=2, interval=0.5)
    began = monotonic()
    kit.join(ben)
    for _ in range(4):
        kit.round(ann, ben)
    require((taken := monotonic() - began) >= 1.4, "1.5 s from round 1 to round 4", f"at most {taken:.2f} s")


@section.must("R-open")
def late_joiner(kit: RelayHarness) -> None:
    """A user that joins during a round is sent the next OPEN, and so is one that passed."""
    late = kit.user()
    ann, ben = kit.start()
    kit.open(ann, ben)
    kit.join(late)
    ben.send("pass")
    ann.report()
    kit.finish(ann)
    late.is_owed_open = True
    kit.round(ann, ben, late)


# Deadlines


@section.must("R-wait")
def slow_answers(kit: RelayHarness) -> None:
    """A REPORT and a VERDICT that each take over half the deadline still count."""
    ann, ben = kit.start(brief=True)
    kit.open(ann, ben)
    ann.report()
    kit.pause(0.6 * kit.deadline)
    ben.report()
    kit.book(ann, ben)
    ann.send("verdict", accepted=True)
    kit.pause(0.6 * kit.deadline)
    ben.send("verdict", accepted=True)
    kit.settled(ben)


@section.should("R-prompt")
def all_answered(kit: RelayHarness) -> None:
    """A long deadline is not sat out once all have sent REPORT, PASS, BYE or VERDICT."""
    ann, ben, cas = kit.start(3, deadline=kit.timer(3600))
    kit.open(ann, ben, cas)
    ann.report()
    ben.send("pass")
    cas.send("bye")
    kit.until(lambda: ann.got("price"), "PRICE before the deadline")
    kit.book(ann)
    ann.send("verdict", accepted=True)
    kit.until(lambda: ann.got("settle"), "SETTLE before the deadline")


@section.must("R-deadline")
def silent_users(kit: RelayHarness) -> None:
    """A missing REPORT and a missing VERDICT each cost one deadline."""
    ann, ben, cas = kit.start(3, brief=True)
    kit.open(ann, ben, cas)
    limit = kit.deadline + kit.slack
    ann.report()
    ben.report()
    kit.until(lambda: ann.got("price", round=ann.stamp[2]), "PRICE at the deadline", within=limit)
    kit.book(ann, ben)
    ann.send("verdict", accepted=True)
    kit.until(lambda: ann.got("settle", round=ann.stamp[2]), "SETTLE at the deadline", within=limit)
    kit.settled(ann)
    kit.settled(ben, "silent")


@section.must("R-deadline")
def all_die(kit: RelayHarness) -> None:
    """A round ends although every user in it vanishes before its verdict."""
    newcomer = kit.user()
    users = kit.start(brief=True)
    kit.offered(*users)
    for user in users:
        user.disconnect()
    kit.join(newcomer)
    kit.until(lambda: newcomer.pending_open, "the next OPEN", within=2 * kit.deadline + kit.patience)
    kit.round(newcomer)


@section.must("R-away")
def stopped_user(kit: RelayHarness) -> None:
    """A user that keeps its connection and sends nothing holds up at most two rounds."""
    ann, ben = kit.start(brief=True)

    def is_held_up(*answering: PlayedUser) -> bool:
        kit.open(*answering)
        began = monotonic()
        for user in answering:
            user.report()
        kit.finish(*answering)
        return monotonic() - began > 0.7 * kit.deadline

    if is_held_up(ann, ben) and is_held_up(ann, ben):
        raise Skip("the relay sits out its deadlines even when all have answered, so no delay is one user's doing")
    ben.ping = inf
    held_up = sum(is_held_up(ann) for _ in range(4))
    require(held_up <= 2, "at most two rounds that take a deadline", f"{held_up} of 4")


def _wakes(kit: RelayHarness, word: str) -> None:
    ann, ben = kit.start(brief=True)
    kit.round(ann, ben)
    settled = ben.stamp
    kit.open(ann, ben)
    ann.report()
    ben.ping = inf
    kit.book(ann)
    if word == "PING":
        ben.barrier()
    elif word == "RECALL":
        ben.recall(settled)
    elif word == "HELLO":
        ben.hello()
        ben.take(lambda found: found.type == "welcome", "a second WELCOME", "R-welcome")
    else:
        ben.send_body(pack(ben.draft()))
        # Nothing answers a late report, and a PING would wake the user by itself.
        kit.pause(0.3 * kit.deadline)
    kit.accept(ann)
    kit.open(ann)
    kit.until(lambda: ben.pending_open, f"OPEN for {ben.label}")


for name, word in [
    ("after-one-miss", "PING"),
    ("by-recall", "RECALL"),
    ("by-hello", "HELLO"),
    ("by-late-answer", "late REPORT"),
]:
    title = f"A user that missed a deadline is served again after a {word}"
    section.add("R-wake", name, title, partial(_wakes, word=word))


def _amid_noise(kit: RelayHarness, missing: str, rejoins: bool) -> None:
    """Each kind of event keeps coming, so that one which starts the deadline afresh puts it off for ever."""
    kit.needs_control("its list of keys and its deadline")
    visitors = [kit.user() for _ in range(40)]
    ann, silent, other = kit.start(3, brief=True)
    kit.round(ann, silent, other)
    settled = ann.stamp
    if missing == "REPORT":
        kit.open(ann, silent, other)
        ann.report()
        other.send("pass")
    else:
        kit.offered(ann, silent, passing=[other])
        ann.send("verdict", accepted=True)
    ending = "price" if missing == "REPORT" else "settle"
    give_up = monotonic() + kit.deadline + kit.slack
    for visitor in visitors:
        kit.join(visitor)
        visitor.send("bye")
        visitor.ping = inf
        other.disconnect()
        kit.join(other := kit.user(same_as=other))
        other.send("pass", ann.stamp)
        ann.send("recall", settled)
        if rejoins:
            silent.ping = inf
            kit.join(silent := kit.user(same_as=silent))
        silent.send("pass", settled)
        silent.barrier()
        if kit.wait(lambda: ann.got(ending, round=ann.stamp[2]), kit.deadline / 3):
            return
        if monotonic() > give_up:
            break
    require(False, f"{ending.upper()} at the deadline of {kit.deadline:g} s", "none")


for missing in "REPORT", "VERDICT":
    title = f"Joins, rejoins, BYE, RECALL and stale answers do not put off the deadline for a {missing}"
    play = partial(_amid_noise, missing=missing)
    section.add("R-deadline", f"noise-for-{missing.lower()}", title, partial(play, rejoins=False))
    title = f"Nor do new connections of the user whose {missing} is missing"
    section.add("R-deadline", f"rejoins-for-{missing.lower()}", title, partial(play, rejoins=True))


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
def other_stamp(kit: RelayHarness) -> None:
    """A REPORT, PASS or VERDICT of another run, restart or round does not count."""
    ann, ben = kit.start()
    kit.round(ann, ben)
    kit.open(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send_body(pack(ann.draft(stamp, a=99.0)))
        ben.send("pass", stamp)
    ann.report()
    ben.report()
    kit.book(ann, ben)
    for stamp in _other_stamps(ann.stamp):
        ann.send("verdict", stamp, accepted=False)
    kit.accept(ann, ben)


@section.must("R-stale")
def wrong_state(kit: RelayHarness) -> None:
    """A VERDICT before the price, and a REPORT or PASS after it, do not count."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    ann.send("verdict", accepted=False)
    ann.report()
    ben.send("pass")
    kit.book(ann)
    ben.report()
    ben.barrier()
    ann.send("pass")
    kit.accept(ann)
    kit.round(ann, passing=[ben])


@section.must("R-first")
def second_answers(kit: RelayHarness) -> None:
    """A second REPORT, PASS or VERDICT changes nothing."""
    ann, ben, cas, last = kit.start(4)
    kit.open(ann, ben, cas, last)
    ann.report()
    ann.send_body(pack(ann.draft(a=99.0)))
    ben.report()
    ben.send("pass")
    cas.send("pass")
    cas.report()
    for user in ann, ben, cas:
        user.barrier()
    last.report()
    kit.book(ann, ben, last)
    ann.send("verdict", accepted=True)
    ann.send("verdict", accepted=False)
    ann.barrier()
    kit.accept(ben, last)
    kit.settled(ann)


# The book and its settlement


@section.must("R-book")
def non_buyers(kit: RelayHarness) -> None:
    """Users that buy nothing are in the book, one that passes is not, and PRICE has the terms of OPEN."""
    ann, ben, cas, passing = kit.start(4)
    ben.channel, cas.channel = (0.0, 0.0), (1e-30, 1e-30)
    for offer in kit.round(ann, ben, cas, passing=[passing]):
        opened, priced = ({name: fields[name] for name in TERMS} for fields in (kit.opened.fields, offer))
        require(priced == opened, f"PRICE with {opened}", priced)


@section.must("R-same-price", keys="both")
def three_users(kit: RelayHarness) -> None:
    """Three users get one PRICE, byte for byte."""
    users = kit.start(3)
    kit.round(*users)
    frames = {price.frame for user in users for price in user.got("price", round=user.stamp[2])}
    require(len(frames) == 1, "the same bytes for all", f"{len(frames)} different frames")


@section.must("R-private", keys="both")
def other_reports(kit: RelayHarness) -> None:
    """Nothing that a user is sent holds another's a, b or salt."""
    ann, ben = kit.start()
    ben.channel = 5.918273645546372, 0.8372615049382716
    kit.round(ann, ben)
    ann.recall(ann.stamp)
    secrets = {"salt": [ben.reported["salt"], ben.reported["salt"].hex().encode()]}
    for name in "ab":
        value = ben.reported[name]
        secrets[name] = [struct.pack(">d", value), struct.pack("<d", value), repr(value)[:12].encode()]
    for found in ann.heard:
        for name, forms in secrets.items():
            require(not any(form in found.frame for form in forms), f"nothing with the {name} of {ben.label}", found)


@section.must("R-settle")
def one_rejects(kit: RelayHarness) -> None:
    """Each SETTLE has its user's verdict and grant, whatever the others said."""
    kit.needs_new_names()
    ann, ben, cas = kit.start(3)
    kit.offered(ann, ben, cas)
    cas.send("verdict", accepted=False, rule="surplus", reason="rejected by the conformance kit")
    kit.accept(ann, ben)
    kit.settled(cas, "rejected")


@section.must("R-recall", keys="both")
def finished_rounds(kit: RelayHarness) -> None:
    """RECALL on a new connection gets the last two rounds' SETTLE again, and `absent` for a round that was passed."""
    ann, ben = kit.start()
    kit.round(ben, passing=[ann])
    kit.round(ann, ben)
    settled = ann.got("settle", round=ann.stamp[2])[0]
    run, restart, round = ann.stamp
    kit.join(again := kit.user(same_as=ann))
    recalled = again.recall(ann.stamp)
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
    passed = again.recall((run, restart, round - 1))
    nothing = {"verdict": "absent", "price": 0, "k": 0, "grant": 0, "payment": 0}
    require(nothing.items() <= passed.fields.items(), f"SETTLE with {nothing}", passed)


def _rejects(kit: RelayHarness, is_evasive: bool) -> None:
    kit.needs_new_names()
    ann, rejecter = kit.start()
    kit.open(ann, rejecter)
    for rejects in [True, False] * 10 if is_evasive else [True] * 10:
        ann.report()
        if rejects:
            rejecter.report()
            kit.book(ann, rejecter)
            rejecter.send("verdict", accepted=False)
        else:
            rejecter.send("pass")
            kit.book(ann)
        if is_evasive and rejects:
            rejecter.barrier()
            rejecter.disconnect()
            kit.join(rejecter := kit.user(same_as=rejecter))
        kit.accept(ann)
        kit.open(ann)
        rejecter.barrier()
        if rejecter.got("error", code="suspended") or not rejecter.got("open", round=ann.stamp[2]):
            return
        rejecter.stamp = ann.stamp
    require(False, "a round without the rejecter", "OPEN for it after its tenth rejection")


@section.should("R-rejecter")
def ten_rejections(kit: RelayHarness) -> None:
    """A user that rejects ten correct grants is suspended."""
    _rejects(kit, is_evasive=False)


@section.should("R-rejecter")
def evasive(kit: RelayHarness) -> None:
    """So is one that joins again, and passes a round, after each rejection."""
    _rejects(kit, is_evasive=True)


# The end, and starting again


@section.must("R-end")
def last_round(kit: RelayHarness) -> None:
    """END follows the last round's SETTLE."""
    users = kit.start(rounds=2)
    kit.round(*users)
    kit.round(*users)
    for user in users:
        user.take(lambda found: found.type == "end", "END", None)
        last = [found.type.upper() for found in user.heard if found.type in ("open", "settle", "end")][-3:]
        require(last == ["OPEN", "SETTLE", "END"], "OPEN, SETTLE, END", ", ".join(last))


@section.must("R-end")
def after_a_miss(kit: RelayHarness) -> None:
    """A user that missed the last deadline gets END too, if the relay still counts it as joined."""
    ann, ben = kit.start(brief=True, rounds=2)
    kit.round(ann, ben)
    kit.open(ann, ben)
    ben.ping = inf
    ann.report()
    kit.finish(ann)
    ann.take(lambda found: found.type == "end", "END", None)
    ben.send("ping")
    if kit.wait(lambda: ben.unanswered_pings <= 0, kit.deadline):
        kit.wait(lambda: ben.got("end") or kit.exited, kit.slack)
        require(ben.got("end"), f"END for {ben.label}", "PONG, and no END")


def _crash_in_round_3(kit: RelayHarness, ledger: bool) -> tuple[PlayedUser, PlayedUser]:
    """A user as it was when the relay died, and as it is in the first round afterwards."""
    kit.needs_control("its process")
    [before] = kit.start(1, ledger=kit.folder / "ledger" if ledger else None)
    kit.round(before)
    kit.round(before)
    kit.offered(before)
    [after] = kit.restart([before])
    kit.open(after)
    (run, restart, _), now = before.stamp, after.stamp
    fresh = now[0] != run or (now[1] > restart and now[2] > 2)
    require(fresh, f"a new run, or a restart above {restart} and a round above 2", kit.opened, "R-restart")
    return before, after


@section.must("R-restart")
def without_ledger(kit: RelayHarness) -> None:
    """A relay that is killed and has no storage reuses no stamp."""
    _crash_in_round_3(kit, ledger=False)


@section.must("R-restart")
def with_ledger(kit: RelayHarness) -> None:
    """A relay that is killed and was given storage reuses no stamp and no settled round."""
    _crash_in_round_3(kit, ledger=True)


@section.must("R-restart")
def twice_in_one_round(kit: RelayHarness) -> None:
    """A relay that is killed again before it has committed a round reuses no stamp."""
    before, after = _crash_in_round_3(kit, ledger=True)
    [third] = kit.restart([after])
    kit.open(third)
    run, restart, _ = third.stamp
    earlier = [user.stamp[1] for user in (before, after) if user.stamp[0] == run]
    require(restart > max(earlier, default=-1), "a new run, or a restart above both earlier ones", kit.opened)


@section.should("R-ledger", keys="both")
def carries_on(kit: RelayHarness) -> None:
    """A relay that is killed carries on with its run, and remembers what it settled."""
    before, after = _crash_in_round_3(kit, ledger=True)
    require(after.stamp[0] == before.stamp[0], "the same run as before", kit.opened)
    settled = before.got("settle", round=2)[0]
    recalled = after.recall((*before.stamp[:2], 2))
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
