import time

import pytest

from relaymarket.testbed.host_facts import facts_of


class HostWithFastClock:
    def ask(self, kind, do):
        return {"describe": {}, "clock": time.time() + 100}[do]


def test_a_clock_that_is_ahead_has_a_positive_offset():
    facts = facts_of(HostWithFastClock())
    assert facts["clock_offset"] == pytest.approx(100, abs=facts["clock_uncertainty"] + 1e-5)
