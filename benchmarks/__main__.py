"""`python -m benchmarks [NAME...]` runs the benchmarks of those names in PARTS, or all of them."""

import sys

from benchmarks import (
    audit,
    channels,
    delay,
    demo,
    kills,
    learning,
    radio,
    relays,
    rounds,
    solver,
    studies,
    user_process,
)

PARTS = {
    "demo": demo.measure,
    "rounds": rounds.measure,
    "release": rounds.beside_release,
    "open-book": rounds.open_book,
    "negotiation": rounds.negotiated,
    "delay": delay.measure,
    "solver": solver.measure,
    "user": user_process.measure,
    "relays": relays.measure,
    "soak": rounds.soak,
    "audit": audit.measure,
    "kills": kills.measure,
    "radio": radio.measure,
    "studies": studies.measure,
    "learning": learning.measure,
    "channels": channels.measure,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no benchmark is named {', '.join(unknown)}; there are {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        for work, figure, target, met in PARTS[name]():
            print(f"{work:<72} {figure:>8.2f}   {'met' if met else 'MISSED':<6}  {target}", flush=True)
