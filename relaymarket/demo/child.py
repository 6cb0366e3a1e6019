"""A demo's child process: the relay, or some users. Its plan is the first line of its standard input.

The demo holds that pipe open, so its end means that the demo has died, even by SIGKILL.
"""

import os
import shutil
import sys
from functools import partial
from pathlib import Path
from struct import Struct
from threading import Thread

import msgspec

from protocol.program.exit import CHECK_FAILED, INTERRUPTED, run
from protocol.program.output import print_json
from relaymarket.demo.plan import RelayPlan, UsersPlan

_CHANNEL = Struct("3d")


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None


def _be_relay(plan: RelayPlan) -> int:
    """Prints its address, then each round."""
    from relay_node.seller import Seller
    from relay_node.server import RelayServer
    from relay_node.settings import Settings

    seller = Seller
    if plan.cheat:
        from relaymarket.demo.cheats import CHEATS

        seller = CHEATS[plan.cheat]
    settings = Settings.pick({**msgspec.structs.asdict(plan), "bind": "tcp://127.0.0.1:0", "power": plan.budget})
    with RelayServer(settings, seller) as server:
        print_json(str(server.address))
        return server.serve(lambda record: print_json(record.as_row()))


def _be_users(plan: UsersPlan) -> int:
    from user_node.channel import Channel
    from user_node.host import UserHost

    def measure(place: int, round: int) -> Channel:
        offset = ((round - 1) * plan.places + place) * _CHANNEL.size % size
        return Channel(*_CHANNEL.unpack(os.pread(file.fileno(), _CHANNEL.size, offset)))

    with (
        Path(plan.channels).open("rb") as file,
        UserHost(plan.address, float("inf"), _path(plan.keys), plan.places) as host,
    ):
        size = os.fstat(file.fileno()).st_size
        for user in plan.users:
            host.add(user.name, partial(measure, user.place), _path(user.receipts))
        return host.serve()


def _die_with_demo(plan: RelayPlan | UsersPlan) -> None:
    os.read(sys.stdin.fileno(), 1)
    if isinstance(plan, RelayPlan):
        shutil.rmtree(plan.scratch, ignore_errors=True)
    os._exit(INTERRUPTED)


def _main() -> None:
    plan = msgspec.json.decode(sys.stdin.buffer.readline(), type=RelayPlan | UsersPlan)
    (watcher := Thread(target=_die_with_demo, args=(plan,), daemon=True)).start()
    try:
        if _be_relay(plan) if isinstance(plan, RelayPlan) else _be_users(plan):
            sys.exit(CHECK_FAILED)
    except BrokenPipeError:
        watcher.join()  # the demo has died, and to exit now would cut the removal of its secret keys short


if __name__ == "__main__":
    run(_main)
