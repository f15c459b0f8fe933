"""The options that settle how an instance is read."""

from typing import Annotated

from mergecast.cli.options import option
from mergecast.file_readers.hints import FormatName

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
IgnoreColumn = Annotated[
    list[str] | None,
    option("--ignore-column", "Leave out a table's column, by number or heading.", "COLUMN"),
]
LabelColumn = Annotated[
    str | None,
    option("--label-column", "The column with the names, by number or heading.", "COLUMN"),
]
