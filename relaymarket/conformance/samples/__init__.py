"""What the cases send: books of channels, honest and dishonest rounds, and malformed frames."""
