"""What travels between agents, and its bytes. See docs/protocol.md."""
