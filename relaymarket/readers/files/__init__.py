"""From the bytes of a file to its lines, rows and values, for every reader."""
