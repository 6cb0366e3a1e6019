"""What runs on a host. It is sent along with each order, so it works before anything is installed there.

These modules import only the standard library and those before them in MODULES.
"""

MODULES = ("folder", "processes", "survey", "results", "install", "orders")
