"""The limits on what an instance, a swarm or a message may hold."""

MAX_CLIENTS = 4096
"""Clients in an instance."""

MAX_MEMBERS = 512
"""Agents in a swarm. Each hears every other, so traffic grows with the square of this."""

MAX_PACKETS = 262_144
"""Packets in an instance. In a live swarm, packet numbers are below this."""

MAX_NAME_LENGTH = 64
"""Characters in a client id or a swarm name."""

MAX_MESSAGE_BYTES = 256 * 1024
"""One control message."""

MAX_BUFFERED_BYTES = 32 * 1024 * 1024
"""Messages that an agent holds because they came early, shared equally between their senders."""
