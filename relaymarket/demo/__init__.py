"""Runs a scenario as real processes on this machine. Internal; see docs/demo.md.

launch          `relaymarket demo`, from its first round to its `summary`
options         its flags, and the relay's settings that follow from them
market          a running demo: its nodes, its `run_files`, and its `settled_rounds`
children        starts, watches and stops processes
plan            what the demo and its children tell each other; `channel_file` carries the users' channels
child           what runs in each child: a node of ours, or `foreign_programs`. It sees the demo as its `parent`
cheats          relays that misbehave
"""
