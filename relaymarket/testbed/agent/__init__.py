"""What runs on a host. Its source is sent over each SSH connection, so it works before anything is installed there.

These modules import only the standard library, `relaymarket.launch.process` and those before them in MODULES. They
keep to Python 3.10, which a host of a released testbed may have.
"""

MODULES = ("replies", "folder", "processes", "ledger", "results", "survey", "ports", "libraries", "install", "orders")
