import sys

from protocol.program.exit import run
from relaymarket.nodes.relay_command import main

run(lambda: main("python -m relay_node", sys.argv[1:]))
