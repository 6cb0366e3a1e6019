"""Runs a scenario on several machines over SSH. Internal; see docs/testbeds.md.

Start at `run`, which brings a deployment `up`, follows it, and then uses `collect` and `down`. The controller gives its
orders through `ssh` to the `agent` on each host, where supervisord keeps the nodes running through `launch`.
"""
