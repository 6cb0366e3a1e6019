"""A user's part in a round: its report and its verdict."""

from secrets import token_hex

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.rounds import DISHONEST, HONEST
from relaymarket.conformance.spec.messages import Stamp, message

section = SpecSection(5, "A user", keys="either")

OVERCHARGE = DISHONEST["payment"]["over"]

# Reporting


@section.must("U-report")
def every_round(kit: UserHarness) -> None:
    """Each of 20 rounds gets a REPORT with its stamp and the user's name, a and b."""
    kit.start()
    for _ in range(20):
        kit.play()


@section.must("U-report")
def mid_run(kit: UserHarness) -> None:
    """A user that joins in round 41 reports in round 42, although the fixed price is above its b."""
    kit.restart, kit.round = 3, 41
    kit.start()
    kit.open(sample=DISHONEST["grant-range"]["no-buyer"])


@section.must("U-salt")
def each_round(kit: UserHarness) -> None:
    """No salt comes twice, even after the user starts again."""
    kit.start()
    for _ in range(3):
        kit.play()
    kit.crash()
    kit.launch(kit.settings)
    kit.joins_again("U-hello", kit.start_limit)
    kit.play()
    salts = {report["round"]: report["salt"].hex() for report in kit.got("report")}
    require(len(set(salts.values())) == 4, "four different salts", ", ".join(salts.values()))


@section.must("U-salt")
def side_by_side(kit: UserHarness) -> None:
    """Three users that start at the same moment draw different salts."""
    kit.start()
    kit.crash()
    earlier = len(kit.connections)
    for _ in range(3):
        kit.launch(kit.settings)
    kit.until(lambda: len(kit.connections) >= earlier + 3, "HELLO from each", "U-hello", kit.start_limit)
    kit.depends_on_timing()
    salts = []
    for connection in kit.connections[-3:]:
        kit.turn_to(connection)
        salts.append(kit.open(1)["salt"].hex())
    require(len(set(salts)) == 3, "three different salts", ", ".join(salts))


@section.must("U-one-report", keys="both")
def repeated_open(kit: UserHarness) -> None:
    """An OPEN that is repeated, also on other terms, gets no second, different REPORT."""
    kit.start()
    kit.open()
    kit.send_open(1)
    kit.send_open(1, HONEST["free"])
    kit.play()


@section.must("U-one-report", keys="both")
def after_joining_again(kit: UserHarness) -> None:
    """An OPEN that is repeated on a new connection gets the same REPORT."""
    kit.start()
    kit.open()
    kit.error("not-joined")
    kit.joins_again("U-rejoin")
    kit.send_open(1)
    kit.until(lambda: len(kit.got("report")) > 1, "the REPORT of round 1 again", "U-report")
    kit.finish()


# Judging


@section.must("U-verdict")
def either_order(kit: UserHarness) -> None:
    """GRANT may come after PRICE or before it, with a PONG in between."""
    kit.start()
    kit.play()
    kit.open()
    price, grant = kit.offer()
    kit.send(grant, message("pong", kit.stamp), price)
    kit.verdict()


@section.must("U-one-verdict")
def second_offer(kit: UserHarness) -> None:
    """A verdict stands when a worse or a better offer follows."""
    kit.start()
    for first, second in (HONEST["optimal"], OVERCHARGE), (OVERCHARGE, HONEST["optimal"]):
        kit.open()
        kit.send(*kit.offer(first))
        kit.answer("verdict", rule="U-verdict")
        kit.send(*kit.offer(second))
    kit.open()


@section.must("U-one-verdict")
def first_stands(kit: UserHarness) -> None:
    """Of two PRICEs before the GRANT, or two GRANTs before the PRICE, the first is judged."""
    kit.start()
    for twice, once in (0, 1), (1, 0):
        kit.open()
        kit.send(kit.offer()[twice], kit.offer(OVERCHARGE)[twice], kit.offer()[once])
        kit.verdict()
        kit.settle()


def _foreign(kit: UserHarness, round: int) -> list[Stamp]:
    return [(token_hex(16), kit.restart, round), *((kit.run, kit.restart + step, round) for step in (-1, 1))]


@section.must("U-stale")
def foreign_open(kit: UserHarness) -> None:
    """An OPEN or END of another run or restart is ignored."""
    kit.restart = 1
    kit.start()
    for stamp in _foreign(kit, 9):
        kit.send(kit.opening(stamp), message("end", stamp))
    kit.play()
    kit.play()


@section.must("U-stale")
def earlier_open(kit: UserHarness) -> None:
    """An OPEN of an earlier round is ignored, and the round in play goes on."""
    kit.start()
    kit.open(5)
    kit.send(kit.opening((kit.run, 0, 4)))
    kit.finish()


@section.must("U-stale", keys="both")
def other_offers(kit: UserHarness) -> None:
    """A PRICE or GRANT of an abandoned round, a later one, or another run or restart is ignored."""
    kit.restart = 1
    kit.start()
    kit.open()
    abandoned = kit.offer()
    kit.open()
    kit.send(*abandoned)
    for stamp in *_foreign(kit, 2), (kit.run, 1, 3):
        kit.send(*kit.offer(OVERCHARGE, stamp))
    kit.send(*kit.offer())
    kit.verdict()


@section.must("U-next-round")
def unfinished_rounds(kit: UserHarness) -> None:
    """Rounds that stop after OPEN, PRICE, GRANT or VERDICT, and a gap in their numbers, do not stop the user."""
    kit.start()
    kit.open()
    for half in 0, 1:
        kit.open()
        kit.send(kit.offer()[half])
    kit.open()
    kit.send(*kit.offer())
    kit.verdict(rule="U-accept")
    kit.play(50)


@section.must("U-next-round")
def after_rejecting(kit: UserHarness) -> None:
    """A user that rejected a grant, or was settled as silent, takes part in the next round."""
    kit.start()
    kit.open()
    kit.send(*kit.offer(OVERCHARGE))
    kit.settle("accepted" if kit.answer("verdict", rule="U-verdict")["accepted"] else "rejected", OVERCHARGE)
    kit.open()
    kit.settle("silent")
    kit.play()


@section.must("U-next-round")
def never_settled(kit: UserHarness) -> None:
    """A user goes on reporting although 300 rounds stay unsettled."""
    kit.answering.remove("recall")
    kit.start()
    for _ in range(300):
        kit.open()
    kit.finish()


@section.must("U-settled")
def reopened(kit: UserHarness) -> None:
    """A relay that starts again and reopens settled rounds gets PASS."""
    kit.start()
    kit.play(2)
    kit.open(3)
    kit.settle("silent")
    kit.start_over()
    for round in 1, 2, 3:
        kit.send_open(round)
        kit.answer("pass", "report")
    kit.play()
