import sys

from protocol.program import run
from user_node.cli import main

run(lambda: main("python -m user_node", sys.argv[1:]))
