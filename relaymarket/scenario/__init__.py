"""Scenarios, and the files of channels that they name. Internal; see docs/scenarios.md.

Start at `loading`, which goes from a file to a `Scenario`. It takes the `keys` as they are written, reads any
`traces` and `recordings`, and builds the `channels` of each round. Every reader gets its text and numbers from
`files`.
"""

from relaymarket.scenario.channels.geometry import Positions
from relaymarket.scenario.channels.network import Amplitudes, Channels
from relaymarket.scenario.loading import changed, example, load
from relaymarket.scenario.scenario import Scenario
from relaymarket.scenario.sections.programs import Program
from relaymarket.scenario.sections.radio import Radio

__all__ = ["Amplitudes", "Channels", "Positions", "Program", "Radio", "Scenario", "changed", "example", "load"]
