"""What settles how a file is read, where the file itself leaves doubt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

FormatName: TypeAlias = Literal["json", "lists", "matrix", "pairs"]
Tell: TypeAlias = Callable[[str], None]
"""Shows the user a sentence on what a reader left out."""


@dataclass(frozen=True)
class Hints:
    """`None` leaves the matter to the reader."""

    format: FormatName | None = None
    header: bool | None = None
    labels: bool | None = None
    transpose: bool = False
    encoding: str | None = None
    ignored_columns: Sequence[str] = ()
    """Each by its number from 1, or by its heading, as is `label_column`."""
    label_column: str | None = None

    @property
    def names_columns(self) -> bool:
        return bool(self.ignored_columns) or self.label_column is not None
