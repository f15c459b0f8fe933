"""The cases. Importing a module here adds its cases to the catalog."""

from mergecast.conformance.cases import (
    agreement,
    changes,
    compression,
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
    "changes",
    "compression",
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
