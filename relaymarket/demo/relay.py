"""One relay of a running demo: its plan, its files, its process and the rounds that it has settled."""

from relaymarket.demo.messages import Attendance
from relaymarket.demo.options import Options, plan_demo
from relaymarket.demo.processes import NodeProcess
from relaymarket.demo.run_files import RunFiles
from relaymarket.demo.settled_rounds import SettledRounds
from relaymarket.rules.valuation import valuation_of
from relaymarket.scenario import Scenario


class DemoRelay:
    files: RunFiles  # They are made when the demo starts.

    def __init__(self, scenario: Scenario, options: Options) -> None:
        """The scenario and the options are this relay's own."""
        self.scenario = scenario
        self.options = options
        self.name = scenario.relay_name or ""
        self.plan = plan_demo(scenario, options)
        self.settings = self.plan.relay.settings  # They gain addresses and paths as the relay starts.
        self.process: NodeProcess | None = None
        self.attendance: Attendance | None = None  # None until the process has said
        self.has_ended = False
        self.valuation = valuation_of(scenario.terms.utility, scenario.terms.relaying)
        self.rounds = SettledRounds(self.valuation, patience=3 * self.settings["deadline"])

    @property
    def label(self) -> str:
        return f"the relay {self.name}" if self.name else "the relay"
