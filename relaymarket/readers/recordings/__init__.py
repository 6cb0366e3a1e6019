"""Channels that are given for each round and user, under [channels]: as arrays, or as a table by round."""
