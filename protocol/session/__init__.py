"""The agent as a state machine: bytes and the time in, actions out. See `session.Session`."""
