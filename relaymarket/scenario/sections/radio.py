"""The [radio] table, which alone turns the radio on."""

from dataclasses import dataclass, field

from protocol.values import read_count
from relaymarket.readers.section import Section
from relaymarket.scenario.channels.fading import MAX_SEED
from user_node.radio import read_tolerance

ENGINES = ("numpy", "gnuradio")
FEWEST_SAMPLES, MOST_SAMPLES = 4, 2**20


@dataclass(frozen=True)
class Radio:
    engine: str = "numpy"
    pilots: int = 4096
    symbols: int = 16384
    seed: int = 0
    host: str | None = None  # On a testbed, the air runs here.
    address: str | None = None  # The nodes reach it there.
    tolerance_db: float = field(default=0.0, repr=False)  # A testbed's saved state has a hash of the repr.


def read_radio(section: Section, fading_seed: int) -> Radio:
    engine = (section.text("engine") or Radio.engine).lower()
    if engine not in ENGINES:
        raise section.error("engine", f'{engine!r:.40} is not a known engine. Choose "numpy" or "gnuradio".')
    with section.reading() as keys:
        return Radio(
            engine=engine,
            pilots=read_count("pilots", keys.get("pilots", Radio.pilots), FEWEST_SAMPLES, MOST_SAMPLES),
            symbols=read_count("symbols", keys.get("symbols", Radio.symbols), FEWEST_SAMPLES, MOST_SAMPLES),
            seed=read_count("seed", keys.get("seed", fading_seed), 0, MAX_SEED),
            host=section.text("host"),
            address=section.text("address"),
            tolerance_db=read_tolerance(keys.get("tolerance_db", Radio.tolerance_db)),
        )
