import sys

from relaymarket.cli.exit import run
from relaymarket.cli.relay import main

run(lambda: main("python -m relay_node", sys.argv[1:]))
