"""Runs a scenario as real processes on this machine. Internal; see docs/demo.md.

launch          `relaymarket demo`, from its first round to its `summary`
options         its flags, and the relay's settings that follow from them
market          a running demo: its users, and each `relay` with its `run_files` and its `settled_rounds`
processes       starts, hears and stops the processes
nodes/          what runs inside them
messages        what the demo and its processes tell each other; `channel_file` carries the users' channels
cheats          relays that misbehave
"""
