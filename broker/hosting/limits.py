"""The embedded broker's sizes, counts and waits. Together they keep it under 200 MiB."""

_KIB, _MIB = 1024, 1024 * 1024

MAX_CLIENTS, MAX_TLS_CLIENTS = 1024, 544
"""Connections that have logged in. TLS costs memory, so it gets little more than one full swarm."""

MAX_STRANGERS, MAX_TLS_STRANGERS = 512, 64
"""Connections that have yet to log in. More wait in the backlog."""

BACKLOG = 1024

LOGIN_TIMEOUT = 10.0
"""Seconds from being accepted, with the TLS handshake."""

CROWDED_LOGIN_TIMEOUT = 0.5
"""After this long, the oldest stranger gives up its place to a connection that has none."""

KEEP_ALIVE_GRACE = 5.0
"""At most this is added to MQTT's one and a half periods, since a busy agent pings late."""

MAX_PUBLISH_BYTES, MAX_CONNECT_BYTES, MAX_REQUEST_BYTES = 2 * _MIB, 4 * _KIB, 64 * _KIB
"""One packet, after its fixed header. A will is part of CONNECT, and a request is any other."""

MAX_TOPIC_LENGTH = 1024
"""Characters in a topic or a filter."""

MAX_TRAFFIC_BYTES, MAX_TLS_TRAFFIC_BYTES = 48 * _MIB, 40 * _MIB
"""All that has arrived in part or waits to be sent. A swarm's window is 32 MiB."""

MAX_RETAINED_BYTES, LEAST_RETAINED_COST = 16 * _MIB, 4 * _KIB
"""The least cost bounds their number, and so the time that a wildcard takes to search them."""

MAX_SUBSCRIPTION_BYTES, MAX_FILTERS_PER_CLIENT = 8 * _MIB, 512

MAX_WILDCARDS, MAX_WILDCARDS_PER_REQUEST = 1024, 32
"""Different filters with a wildcard. Each is tried on every message, new or retained."""

MAX_UNRELEASED = 64
"""One client's messages at QoS 2 that wait for PUBREL."""

TURN = 0.002
"""Seconds after which a client with more packets lets the others go first."""
