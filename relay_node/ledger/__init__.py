"""The relay's lasting record of its rounds. docs/files.md has the format."""
