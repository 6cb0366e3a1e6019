from protocol.program import run_command
from relay_node.cli import command

run_command(command, "python -m relay_node")
