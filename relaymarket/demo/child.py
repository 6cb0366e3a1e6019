"""What runs in each of a demo's child processes. Each kind imports only what it needs, so that users start fast."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from pathlib import Path

from protocol.program.exit import CHECK_FAILED, run
from relaymarket.demo.parent import Parent
from relaymarket.demo.plan import Listening, ProgramPlan, RelayPlan, Settled, UserNote, UserPlan, UsersPlan
from relaymarket.runs.running_node import Launch
from user_node.channel import Channel
from user_node.settlement import Settlement


def _be_relay(plan: RelayPlan, parent: Parent) -> int:
    from relay_node.seller import Seller
    from relay_node.server import RelayServer
    from relay_node.settings import Settings

    seller = Seller
    if plan.cheat:
        from relaymarket.demo.cheats import CHEATS

        seller = CHEATS[plan.cheat]
    with _beside(plan.beside, parent), RelayServer(Settings(**plan.settings), seller) as server:
        parent.tell(Listening(str(server.address), feed=server.feed_address and str(server.feed_address)))
        return server.serve(lambda record: parent.tell(Settled(record.as_row())))


def _be_users(plan: UsersPlan, parent: Parent) -> int:
    from relaymarket.demo.channel_file import ChannelFile
    from user_node.host import UserHost

    with ExitStack() as stack:
        stack.enter_context(_beside(plan.beside, parent))
        channels = stack.enter_context(closing(ChannelFile(plan.channels, plan.channel_rounds, plan.market_size)))
        host = stack.enter_context(UserHost(plan.address, float("inf"), _path(plan.keys), plan.market_size))
        for user in plan.users:
            measure: Callable[[int], Channel | None] = partial(channels.read, user.place)
            if user.measurements:
                from user_node.measurements import Measurements

                measure = stack.enter_context(closing(Measurements(Path(user.measurements))))
            on_settlement = partial(_send_note, parent, user) if plan.send_notes else None
            host.add(user.name, measure, _path(user.receipts), on_settlement)
        return host.serve()


def _send_note(parent: Parent, user: UserPlan, final: Settlement) -> None:
    measured = (final.a, final.b, final.d) if user.measurements else None
    parent.tell(UserNote(round=final.round, name=user.name, measured=measured, delivery={}))


def _beside(launch: Launch | None, parent: Parent) -> AbstractContextManager[object]:
    if launch is None:
        return nullcontext()
    from relaymarket.demo.foreign_programs import running

    return running(launch, parent)


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None


def _main() -> None:
    _label, scratch, terminal = sys.argv[1:]
    parent = Parent(scratch, int(terminal))
    match parent.plan:
        case RelayPlan():
            sys.exit(CHECK_FAILED if _be_relay(parent.plan, parent) else 0)
        case UsersPlan():
            sys.exit(CHECK_FAILED if _be_users(parent.plan, parent) else 0)
        case ProgramPlan():
            from relaymarket.demo.foreign_programs import stand_in

            sys.exit(stand_in(parent.plan, parent))


if __name__ == "__main__":
    run(_main)
