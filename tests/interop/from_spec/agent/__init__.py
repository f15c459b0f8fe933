"""An agent on MQTT. A peer is an (id, incarnation) pair. All but paho's callbacks is on one thread.

It plans, repairs, and has keys, encryption, preferences and the features, but no multicast.
"""


class StopError(Exception):
    """Its arguments are the exit code, and what to print."""
