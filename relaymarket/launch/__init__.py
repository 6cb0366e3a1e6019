"""Starts nodes: what each is to be, and the processes that run them. It imports nothing by itself."""
