"""What settles how a file is read, where the file itself leaves doubt."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

FormatName: TypeAlias = Literal["json", "lists", "matrix", "pairs"]


@dataclass(frozen=True)
class Hints:
    """`None` leaves the matter to the reader."""

    format: FormatName | None = None
    header: bool | None = None
    labels: bool | None = None
    transpose: bool = False
    encoding: str | None = None
