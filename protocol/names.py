"""Client ids and swarm names, which must be safe as one level of an MQTT topic."""

import re

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import MAX_NAME_LENGTH

# Spelled out rather than `str.isprintable`, so that every Unicode version gives the same answer.
# Topic syntax, controls, line and direction marks, surrogates, and the non-characters for which
# brokers close the connection.
_PLANE_ENDS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(
    rf"[/+#\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufdd0-\ufdef{_PLANE_ENDS}]"
)


def checked_name(name: str, role: str = "client id") -> str:
    """Return `name`, or raise `InputError` saying why it cannot serve as a `role`."""
    if not 1 <= len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"{role} {quoted(name)} must have 1 to {MAX_NAME_LENGTH} characters")
    if found := _FORBIDDEN.search(name):
        raise InputError(
            f"{role} {quoted(name)} may not contain {found.group()!r}: it becomes one level "
            "of an MQTT topic, which rules out '/', '+', '#' and control characters"
        )
    return name


def seat_order(client: str) -> tuple[int, str]:
    """The sort key of client ids. Length comes first, so that "2" precedes "10"."""
    return len(client), client
