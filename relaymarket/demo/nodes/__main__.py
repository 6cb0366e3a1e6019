"""Where each of a demo's processes starts. Each job imports only what it needs, so that users start fast."""

import sys

from relaymarket.cli.exit import CHECK_FAILED, run
from relaymarket.cli.signals import stop_on_signals
from relaymarket.demo.messages import AirJob, ProgramJob, RelayJob, UsersJob
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.demo.nodes.programs import run_program, running_beside


def _do_job() -> None:
    _label, scratch, terminal = sys.argv[1:]
    demo = DemoPipes(scratch, int(terminal))
    match job := demo.job:
        case RelayJob():
            from relaymarket.demo.nodes.relay import serve_relay

            with running_beside(job.beside, demo), stop_on_signals() as stop:
                disputes = serve_relay(job, demo, stop)
            sys.exit(CHECK_FAILED if disputes else 0)
        case UsersJob():
            from relaymarket.demo.nodes.users import serve_users

            with running_beside(job.beside, demo), stop_on_signals() as stop:
                disputes = serve_users(job, demo, stop)
            sys.exit(CHECK_FAILED if disputes else 0)
        case AirJob():
            from relaymarket.demo.nodes.air import serve_air

            with stop_on_signals() as stop:
                serve_air(job, demo, stop)
        case ProgramJob():
            sys.exit(run_program(job, demo))


if __name__ == "__main__":
    run(_do_job)
