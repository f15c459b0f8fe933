"""The cases. Importing a module here adds its cases to the catalog."""

from mergecast.conformance.cases import (
    agreement,
    direct,
    encryption,
    groups,
    keys,
    liveness,
    manifest_2,
    messages,
    multicast,
    negotiation,
    receipts,
    repair,
    sparse,
    views,
)

__all__ = [
    "agreement",
    "direct",
    "encryption",
    "groups",
    "keys",
    "liveness",
    "manifest_2",
    "messages",
    "multicast",
    "negotiation",
    "receipts",
    "repair",
    "sparse",
    "views",
]
