"""Testing any program against docs/protocol.md, as a black box over a real broker."""
