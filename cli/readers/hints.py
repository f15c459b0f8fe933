"""The options that settle how a file is read, where the file itself leaves doubt."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from mergecast.cli.options import option

FormatName: TypeAlias = Literal["json", "lists", "matrix", "pairs"]

Format = Annotated[
    FormatName | None,
    option("--format", "Read the instance as json, lists, matrix or pairs.", "KIND"),
]
Header = Annotated[
    bool | None, option("--header", "Whether a table has a header row.", None, " /--no-header")
]
Labels = Annotated[
    bool | None,
    option("--labels", "Whether a matrix's first column holds names.", None, " /--no-labels"),
]
Transpose = Annotated[
    bool, option("--transpose", "A matrix's rows are packets, or pairs give the packet first.")
]
Encoding = Annotated[
    str | None, option("--encoding", "The instance's encoding, such as cp1251.", "NAME")
]


@dataclass(frozen=True)
class Hints:
    """`None` leaves the matter to the reader."""

    format: FormatName | None = None
    header: bool | None = None
    labels: bool | None = None
    transpose: bool = False
    encoding: str | None = None
