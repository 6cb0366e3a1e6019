from protocol.program import run_command
from user_node.cli import command

run_command(command, "python -m user_node")
