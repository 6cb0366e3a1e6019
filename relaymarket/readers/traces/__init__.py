"""Measured signal strengths between nodes, from a long table of links or a link matrix."""
