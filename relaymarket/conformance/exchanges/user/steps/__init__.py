"""What the relay of a user can do. Most steps first play on to a random stage of a round."""
