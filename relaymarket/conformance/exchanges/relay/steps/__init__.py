"""What the users of a relay can do. Each step first plays on to a phase in which it applies."""
