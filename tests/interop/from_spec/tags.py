"""The tags of a swarm with a key."""

import hmac

TAG_BYTES = 32


def read_key(file_contents):
    return file_contents.strip(b" \t\n\v\f\r")


def tag(key, topic, payload):
    return hmac.digest(key, topic.encode() + b"\0" + payload, "sha256")


def untagged(key, topic, data):
    """The payload, or None if its tag is wrong or missing."""
    payload, given = data[:-TAG_BYTES], data[-TAG_BYTES:]
    return payload if hmac.compare_digest(given, tag(key, topic, payload)) else None
