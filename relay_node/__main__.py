import sys

from protocol.program import run
from relay_node.cli import main

run(lambda: main("python -m relay_node", sys.argv[1:]))
