import sys

from protocol.program.exit import run
from relaymarket.nodes.user_command import main

run(lambda: main("python -m user_node", sys.argv[1:]))
