"""One module a command: its flags and its help. Each imports the work late, so that the others start fast."""
