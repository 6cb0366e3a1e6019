"""Runs a scenario as real processes on this machine. Internal; see docs/demo.md.

launch          `relaymarket demo`, from its first round to its `summary`
options         its flags, and the relay's settings that follow from them
market          a running demo: its nodes, its `run_files`, and its `settled_rounds`
children        starts, watches and stops processes
plan            what the demo and its children tell each other; `channel_file` carries the users' channels
child           where each child starts, as `relay_child`, `users_child`, the air or `foreign_programs`
parent          the demo, as a child sees it
cheats          relays that misbehave
"""
