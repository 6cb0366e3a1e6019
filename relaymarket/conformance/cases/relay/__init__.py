"""What a relay has to do: a file for each section of docs/protocol.md that binds it."""
