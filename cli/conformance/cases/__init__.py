"""The cases. Importing a module here adds its cases to the catalog."""

from mergecast.cli.conformance.cases import (
    agreement,
    liveness,
    messages,
    negotiation,
    repair,
    views,
)

__all__ = ["agreement", "liveness", "messages", "negotiation", "repair", "views"]
