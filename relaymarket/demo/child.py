"""Where each of a demo's child processes starts. Each kind imports only what it needs, so that users start fast."""

import pickle
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from relaymarket.cli.exit import CHECK_FAILED, run
from relaymarket.cli.signals import stop_on_signals
from relaymarket.demo.parent import Parent
from relaymarket.demo.plan import AirPlan, Listening, ProgramPlan, RelayPlan, UsersPlan
from relaymarket.launch.running_node import Launch


def _main() -> None:
    _label, scratch, terminal = sys.argv[1:]
    parent = Parent(scratch, int(terminal))
    match plan := parent.plan:
        case RelayPlan():
            from relaymarket.demo.relay_child import be_relay

            with _beside(plan.beside, parent), stop_on_signals() as stop:
                disputes = be_relay(plan, parent, stop)
            sys.exit(CHECK_FAILED if disputes else 0)
        case UsersPlan():
            from relaymarket.demo.users_child import be_users

            with _beside(plan.beside, parent), stop_on_signals() as stop:
                disputes = be_users(plan, parent, stop)
            sys.exit(CHECK_FAILED if disputes else 0)
        case ProgramPlan():
            from relaymarket.demo.foreign_programs import stand_in

            sys.exit(stand_in(plan, parent))
        case AirPlan():
            _be_air(plan, parent)


def _beside(launch: Launch | None, parent: Parent) -> AbstractContextManager[object]:
    if launch is None:
        return nullcontext()
    from relaymarket.demo.foreign_programs import running

    return running(launch, parent)


def _be_air(plan: AirPlan, parent: Parent) -> None:
    from relaymarket.radio.air import Air
    from relaymarket.scenario import load

    # The demo writes this file, in its own private folder, before it orders each round.
    file = Path(plan.links) if plan.links else None
    links = (lambda _round: pickle.loads(file.read_bytes())) if file else None
    keys = Path(plan.keys) if plan.keys else None
    with stop_on_signals() as stop, Air(load(plan.scenario), plan.bind, keys=keys, links=links) as air:
        parent.tell(Listening(str(air.address)))
        air.serve(stop)


if __name__ == "__main__":
    run(_main)
