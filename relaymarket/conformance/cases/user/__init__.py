"""What a user has to do: a file for each section of docs/protocol.md that binds it."""
