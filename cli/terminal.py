"""The two output streams. Everything for people passes through `printable`."""

import json
import sys
from typing import TYPE_CHECKING, Any, ClassVar, TextIO

from mergecast.protocol.wording import printable

if TYPE_CHECKING:
    from rich.console import Console

_PLAIN = str.maketrans(
    {"α": "alpha", "ξ": "xi", "├": "|", "└": "`", "│": "|", "─": "-", "…": "...", "×": "x"}
)


class Terminal:
    """Colour on a terminal, plain lines elsewhere. With `as_json`, stdout is one JSON object."""

    latest: ClassVar["Terminal | None"] = None
    """The running command's, through which its error is reported."""

    def __init__(self, as_json: bool = False) -> None:
        self.as_json = as_json
        self.console = _console(sys.stderr if as_json else sys.stdout)
        Terminal.latest = self

    def say(self, text: str = "", style: str = "") -> None:
        _print(self.console, text, style)

    def note(self, text: str) -> None:
        self.say(f"note    {text}", "yellow")

    @property
    def is_attended(self) -> bool:
        return bool(sys.stdin and sys.stdin.isatty() and self.console.file.isatty())

    def asks(self, question: str) -> bool:
        self.console.print(f"{question} [y/N] ", end="", style="bold")
        return sys.stdin.readline().strip().lower() in ("y", "yes")

    def result(self, fields: dict[str, Any]) -> None:
        print(json.dumps(fields), flush=True)

    def error(self, message: str, **fields: object) -> None:
        _print(_console(sys.stderr), f"error: {message}", "bold red")
        if self.as_json:
            self.result({**fields, "error": message})


def _console(stream: TextIO) -> "Console":
    from rich.console import Console  # slow to import, and `--version` needs none of it

    return Console(file=stream, soft_wrap=True, highlight=False, markup=False, emoji=False)


def _print(console: "Console", text: str, style: str) -> None:
    from rich.text import Text

    text = printable(text)
    if not console.encoding.startswith("utf"):
        encoded = text.translate(_PLAIN).encode(console.encoding, "backslashreplace")
        text = encoded.decode(console.encoding)
    console.print(Text(text, style))
