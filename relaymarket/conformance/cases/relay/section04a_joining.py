"""Joining, and opening a round."""

from time import monotonic

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.offers import terms

section = SpecSection(4, "The relay", keys="either")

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
    names = [*(name for pair in TWINS for name in pair), "~\xa0\u2027\u202f\u2065\u206a"]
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
