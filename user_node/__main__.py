import sys

from relaymarket.cli.exit import run
from relaymarket.cli.user import main

run(lambda: main("python -m user_node", sys.argv[1:]))
