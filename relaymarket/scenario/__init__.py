"""Scenarios, users tables and traces, as people save them. Internal; see docs/scenarios.md.

text, cells, table       bytes to lines, rows and values, for every reader
document, users_table    the keys as written, each `section` knowing where
overrides                changes to them from flags and studies
users, fading, trace     what the keys mean; `k7` and `link_matrix` read the traces
network, market          the channels of each round, and the Scenario
loading                  all of it, in order
"""

from relaymarket.scenario.loading import example, load
from relaymarket.scenario.market import Scenario
from relaymarket.scenario.network import Channels

__all__ = ["Channels", "Scenario", "example", "load"]
