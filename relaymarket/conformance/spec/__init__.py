"""The specification, written a second time: messages, keys, the Merkle tree, the solver and the checks."""
