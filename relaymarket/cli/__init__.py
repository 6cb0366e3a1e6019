"""The edge: a module for each command, with its flags and help, and the signals, exit statuses and output of all.

Each command imports its work late, so that the others start fast.
"""
