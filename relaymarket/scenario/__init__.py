"""Scenarios, and the files of channels that they name. Internal; see docs/scenarios.md.

Start at `loading`, which goes from a file to a `Scenario`. It takes the `keys` as they are written, reads any
`traces`, and builds the `channels` of each round. Every reader gets its text and numbers from `files`.
"""

from relaymarket.scenario.channels.network import Channels
from relaymarket.scenario.loading import example, load
from relaymarket.scenario.scenario import Scenario

__all__ = ["Channels", "Scenario", "example", "load"]
