"""How many files and sockets this process may have open."""

import sys

_PLENTY = 1 << 20


def raise_descriptor_limit() -> int:
    """Raise the limit as far as the system allows, and return it."""
    if sys.platform == "win32":
        return _PLENTY  # Windows has no such limit for sockets.
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _PLENTY
    wanted = _PLENTY if hard == resource.RLIM_INFINITY else min(hard, _PLENTY)
    while wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (OSError, ValueError):
            wanted = wanted * 7 // 8  # macOS allows less than its hard limit says.
        else:
            return wanted
    return soft
