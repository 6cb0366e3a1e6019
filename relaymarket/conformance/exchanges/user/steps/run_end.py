"""The end of a run."""

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.exchanges.user.steps.offers import play_to
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec.messages import message


def ending(player: UserPlayer) -> None:
    """END comes at any stage. The user recalls what is unsettled, and stops once it has that or the socket closes."""
    kit, random = player.kit, player.random
    play_to(player)
    if player.stage is not Stage.BETWEEN:
        player.settle(is_lost=True)
    player.recalled = set()
    kit.send(message("end", kit.stamp))
    player.await_recalls("after END")
    if player.recalled and player.lost and kit.ping > kit.patience and random.random() < 0.3:
        kit.unbind()
        kit.until(lambda: kit.exited, "that the user exits when the connection closes after END", "U-end")
        return
    for stamp in list(player.lost):
        player.deliver(stamp)
    kit.until(lambda: kit.exited, "that the user exits after END", "U-end", kit.patience + min(kit.ping, kit.timer(2)))
    kit.should(kit.wait(lambda: kit.got("bye"), kit.slack), "BYE before the user stops", "none", "U-bye")
    if not player.has_a_grievance:
        require(kit.programs[-1].status == 0, "the exit status 0", kit.programs[-1].status, "U-end")
