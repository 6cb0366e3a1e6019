"""The conformance kit: it plays the other side of docs/protocol.md against any relay or user.

It shares no encoder, solver, checks or key handling with our own nodes, so that it can judge them too.
Start reading at command.py. Each folder's `__init__.py` says what the folder is for.
"""
