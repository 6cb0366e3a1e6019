"""What the nodes say to each other: messages, codec, sockets and keys. Internal; see docs/protocol.md."""
