"""A scenario as it is written: its keys, where each one stands, and changes to them."""
