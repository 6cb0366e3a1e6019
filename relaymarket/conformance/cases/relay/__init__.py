"""What a relay has to do: one or more files for each section of docs/protocol.md that binds it."""
