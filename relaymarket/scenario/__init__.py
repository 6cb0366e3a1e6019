"""What a scenario says, and the channels that follow from it. Internal; see docs/scenarios.md.

Start at `loading`, which goes from a file to a `Scenario`. It takes the `sections` as they are written, has
`relaymarket.readers` read the files that they name, and builds the `channels` of each round.
"""

from relaymarket.scenario.channels.geometry import Positions
from relaymarket.scenario.channels.network import Amplitudes, Channels
from relaymarket.scenario.loading import changed, example, load
from relaymarket.scenario.scenario import Scenario
from relaymarket.scenario.sections.programs import Program
from relaymarket.scenario.sections.radio import Radio

__all__ = ["Amplitudes", "Channels", "Positions", "Program", "Radio", "Scenario", "changed", "example", "load"]
