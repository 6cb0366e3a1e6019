"""Runs a scenario on several machines. Ansible carries orders and files over SSH; `agent` runs at the far end."""
