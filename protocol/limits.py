"""The limits on what an instance, a swarm or a message may hold."""

MAX_CLIENTS = 4096
"""Clients in an instance."""

MAX_MEMBERS = 512
"""Agents in a swarm."""

MAX_FEW = 8
"""More members than this are a crowd, in which not everybody hears everything."""

MAX_PACKETS = 262_144
"""Packets in an instance. In a live swarm, packet numbers are below this."""

MAX_HOSTS = 4
"""Addresses that an agent announces for a broker of its own."""

MAX_LINK_HOSTS = 16
"""Addresses that it announces for links."""

MAX_CHANGED = 8
"""Files that a sharer names as changed."""

MAX_NAME_LENGTH = 64
"""Characters in a client id or a swarm name."""

MAX_MESSAGE_BYTES = 256 * 1024
"""One control message."""

MAX_PART_BYTES = 120 * 1024
"""A chunk of a frame, or a part of a manifest. Many brokers take no packet over 128 KiB."""

MAX_BUFFERED_BYTES = 32 * 1024 * 1024
"""Messages that an agent holds because they came early, shared equally between their senders."""

MIN_PIECE_BYTES, MAX_PIECE_BYTES, MAX_PIECE_BYTES_V2 = 64, 1024 * 1024, 8 * 1024 * 1024

MAX_ENTRIES = 170_000
"""Files in a manifest; folders and links too, each by themselves."""

MAX_MANIFEST_BYTES = 64 * 1024 * 1024

MAX_GENERATION_PACKETS, MAX_GENERATION_BYTES = 256, 16 * 1024 * 1024

MAX_GENERATIONS = 130_000
"""In one view. An `accept` has a seed for each, and has to fit a message."""

MAX_WINDOW_GENERATIONS, MAX_WINDOW_FRAMES, MAX_WINDOW_BYTES = 16, 512, 32 * 1024 * 1024
"""How far senders may run ahead of the slowest member. Stock Mosquitto queues 1,000 messages."""

MAX_WANTED = 32
"""Top-ups that are asked for at once in one generation."""

LAST_SEED = 15
"""If no earlier seed gives everyone full rank, this one is used, with top-ups."""

MAX_SENDERS_REPORTED, MAX_BLOCKS_REPORTED = 64, 128
"""In one report of lost datagrams: senders, and blocks for each."""

MAX_SOURCES, MAX_ASKERS = 16, 64
"""Links on which one member pulls, and links on which it serves."""

MAX_REQUESTED = 256
"""Packets that are asked for on one link and not yet answered."""

MAX_PULL_BYTES = 32 * 1024 * 1024
"""What one member has asked for on all its links, or has received and not yet saved."""

MAX_RECORD_BYTES, MAX_SHORT_RECORD_BYTES = 5 + MAX_PIECE_BYTES_V2, 2048
"""One record from the end of a link that serves, and one from the end that pulls."""
