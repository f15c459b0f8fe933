"""The outcome of trying one way."""

from typing import Literal, NamedTuple, TypeAlias

Name: TypeAlias = Literal["network", "discovery", "broker", "direct", "multicast", "folder"]


class Check(NamedTuple):
    name: Name
    works: bool | None
    """None if it could not be tried."""
    detail: str
    advice: str | None = None
    port: int | None = None
    rate: int | None = None
    """In bits per second."""
