"""What one cell of a table may be: a mark, a column's heading, or a name."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

Role: TypeAlias = Literal["client", "packet"]


class Mark(NamedTuple):
    held: bool
    style: Literal["digit", "word", "letter", "tick"]


_MARKS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), Mark(True, "word")),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), Mark(False, "word")),
    **dict.fromkeys("yt", Mark(True, "letter")),
    **dict.fromkeys("nf", Mark(False, "letter")),
    **dict.fromkeys("x×✓✔", Mark(True, "tick")),
    **dict.fromkeys("-–", Mark(False, "tick")),
}
_BIT = re.compile(r"([01])(?:[.,]0+)?(?:[eE]\+0+)?")
_WHOLE_NUMBER = re.compile(r"['+]?0*([0-9]{1,18})(?:[.,]0+)?")
_ROLES: dict[Role, re.Pattern[str]] = {
    "client": re.compile(
        r"(client|device|node|peer|host|user|agent|machine|member|holder|owner|who)s?"
    ),
    "packet": re.compile(r"(packet|pkt|piece|block|chunk|file|item|segment|hold)s?|has|what"),
}
_HEADING_SUFFIX = re.compile(r"[\s_.-]*(id|name|number|no|nr|held)?[\s.:#]*$")
_MAX_HEADING_LENGTH = 40
_NOTES = re.compile(r"(note|comment|remark|description|memo|info)s?:?", re.IGNORECASE)


def mark_of(cell: str) -> Mark | None:
    if bit := _BIT.fullmatch(cell):
        return Mark(bit[1] == "1", "digit")
    return _MARKS.get(cell.casefold())


def marks_among(cells: Iterable[str]) -> set[Mark]:
    return {mark for cell in set(cells) if (mark := mark_of(cell))}


def are_marks(cells: Iterable[str]) -> bool:
    """Whether every cell is a mark or empty."""
    return all(mark_of(cell) for cell in set(cells) if cell)


def whole_number(cell: str) -> int | None:
    """The value of `7`, `007` or `7.0`."""
    match = _WHOLE_NUMBER.fullmatch(cell)
    return int(match[1]) if match else None


def is_counting(cells: Sequence[str]) -> bool:
    """Whether the cells run 0, 1, 2 or 1, 2, 3 and so on."""
    start = whole_number(cells[0]) if cells else None
    return start in (0, 1) and all(
        whole_number(cell) == number for number, cell in enumerate(cells, start or 0)
    )


def role_of(heading: str) -> Role | None:
    """What a heading such as `Device ID` says that its column holds."""
    word = _HEADING_SUFFIX.sub("", heading[:_MAX_HEADING_LENGTH].casefold().lstrip("#"), count=1)
    return next((role for role, words in _ROLES.items() if words.fullmatch(word)), None)


def heads_names(heading: str) -> bool:
    return bool(role_of(heading)) or heading.casefold() in ("", "id", "name", "label", "#")


def heads_notes(heading: str) -> bool:
    return bool(_NOTES.fullmatch(heading))


def is_total(label: str) -> bool:
    return label.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")


def pattern_of(name: str) -> str:
    """`node12` and `pc3` both give `a9`. A heading seldom shares the pattern of its column."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", name))


def reads_as_note(text: str, names: Iterable[str]) -> bool:
    """Whether `text`, alone in its row, is too unlike the other `names` to pass for one."""
    others = set(names) - {text}
    if not others:
        return False
    if " " in text:
        return not any(" " in name for name in others)
    if text[:1].isupper() and not any(name[:1].isupper() for name in others):
        return len(text) > 3
    return text[:1].isalpha() and len(text) > 3 and all(name.isdigit() for name in others)
