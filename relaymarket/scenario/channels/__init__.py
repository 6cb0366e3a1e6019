"""What the keys mean: the channels of every user in every round."""
