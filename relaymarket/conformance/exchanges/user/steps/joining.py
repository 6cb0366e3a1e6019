"""The user has to join again."""

from secrets import token_hex

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.exchanges.user.steps.offers import play_to
from relaymarket.conformance.samples.limits import WRAPS
from relaymarket.conformance.spec.messages import MAX_COUNT, message


def drop_connection(player: UserPlayer, outage: float | None = None) -> None:
    """Makes the user join again, by an ERROR or by closing the socket."""
    kit, random = player.kit, player.random
    if outage is not None:
        kit.unbind()
        kit.pause(outage)
        kit.bind(kit.keys)
    elif player.times_replaced < 2 and random.random() < 0.3:  # at the third a user may give up
        player.times_replaced += 1
        kit.error("replaced")
    else:
        kit.error("not-joined")
    if random.random() < 0.3:
        stamp = kit.run, kit.restart, MAX_COUNT
        kit.before_welcome = [random.choice([kit.opening(stamp), message("end", stamp)])]
    player.has_answered = False


def _await_hello(player: UserPlayer, outage: float | None = None) -> None:
    kit = player.kit
    if outage is not None:
        kit.depends_on_timing()
    kit.joins_again("U-rejoin", within=0 if outage is None else 3 * kit.node.time_scale + kit.slack)
    player.welcomed()


def _draw_outage(player: UserPlayer) -> float | None:
    """Plays on to where the connection drops. A socket is closed only when nothing is on its way."""
    if player.random.random() < 0.75:
        play_to(player)
        return None
    just_answered(player)
    return player.random.choice([0, 0.3])


def just_answered(player: UserPlayer) -> None:
    player.enter(Stage.BETWEEN)
    player.enter(player.random.choice([Stage.REPORTED, Stage.JUDGED]))


def rejoin(player: UserPlayer, count: int) -> None:
    """The connection drops, and the same round goes on."""
    outage = _draw_outage(player)
    drop_connection(player, outage)
    _await_hello(player, outage)
    kit = player.kit
    if player.stage is Stage.REPORTED and player.random.random() < 0.6:
        before = len(kit.answers(kit.stamp, "report"))
        kit.send(player.opened)
        kit.until(lambda: len(kit.answers(kit.stamp, "report")) > before, "the same REPORT again", "U-one-report")
    player.enter(Stage.BETWEEN)


def start_again(player: UserPlayer, outage: float | None) -> None:
    """The round in play is lost, or was committed just before. Its SETTLE waits for a RECALL."""
    kit = player.kit
    if player.stage is not Stage.BETWEEN:
        is_committed = player.stage is Stage.JUDGED and player.random.random() < 0.5
        lost = {"verdict": player.random.choice(["absent", "absent", "unknown"])}
        player.settle(is_lost=True, **({} if is_committed else lost))
        kit.round -= not is_committed
    drop_connection(player, outage)
    kit.restart += player.random.choice([1, 1, 1, 2, player.random.choice(WRAPS)])
    player.draw_extensions()
    _await_hello(player, outage)


def restart(player: UserPlayer, count: int) -> None:
    """The relay starts again, and carries on with its run."""
    start_again(player, _draw_outage(player))
    if player.random.random() < 0.6:
        for stamp in list(player.lost):
            player.deliver(stamp)
    player.play_round(player.random.choice([None, None, "price", player.draw_cheat()]))


def reopened_rounds(player: UserPlayer, count: int) -> None:
    """The relay starts again, and opens rounds that were settled."""
    start_again(player, _draw_outage(player))
    kit = player.kit
    for stamp in list(player.lost):
        player.deliver(stamp)
    settled = player.model.latest_settled
    resume_after = kit.round
    for round in sorted({player.random.randint(1, settled), settled}) if settled else ():
        kit.send_open(round)
        kit.answer("pass", "report", rule="U-settled")
    kit.round = resume_after
    player.play_round()


def new_run(player: UserPlayer, count: int) -> None:
    """The relay starts a new run."""
    kit, outage = player.kit, _draw_outage(player)
    drop_connection(player, outage)
    player.earlier_runs.append(kit.run)
    kit.run, kit.restart = token_hex(16), player.random.choice([0, kit.restart])
    kit.round = player.random.choice([0, 0, max(kit.round - 1, 0), kit.round])
    player.stage, player.lost = Stage.BETWEEN, {}
    player.draw_extensions()
    _await_hello(player, outage)
    player.play_round()
