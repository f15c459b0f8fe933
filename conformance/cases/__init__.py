"""The cases. Importing a module here adds its cases to the catalog."""

from mergecast.conformance.cases import (
    agreement,
    keys,
    liveness,
    messages,
    multicast,
    negotiation,
    receipts,
    repair,
    views,
)

__all__ = [
    "agreement",
    "keys",
    "liveness",
    "messages",
    "multicast",
    "negotiation",
    "receipts",
    "repair",
    "views",
]
