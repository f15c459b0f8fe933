"""Building HTML and SVG so that other people's text stays text."""

import html
import re
from collections.abc import Iterable

# Controls and direction overrides can disguise text, and lone surrogates cannot be saved as UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class Markup(str):
    """Finished HTML. Every other string is escaped on its way into a tag."""


def joined(children: Iterable[str]) -> Markup:
    return Markup("".join(c if isinstance(c, Markup) else _escaped(c) for c in children))


def tag(selector: str, /, *children: str, **attributes: str | float) -> Markup:
    """An element. `tag("text.rate", "3", text_anchor="end")` has a class and a `text-anchor`."""
    name, *classes = selector.split(".")
    if classes:
        attributes = {"class": " ".join(classes), **attributes}
    written = "".join(
        f' {key.replace("_", "-")}="{_escaped(value) if isinstance(value, str) else px(value)}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("input", "link", "meta") else f"</{name}>"
    return Markup(f"<{name}{written}>{joined(children)}{closing}")


def drawing(selector: str, width: float, height: float, *shapes: str) -> Markup:
    box = f"0 0 {px(width)} {px(height)}"
    return tag(selector, *shapes, viewBox=box, width=width, height=height)


def px(length: float) -> str:
    return f"{round(length, 3):g}"


def _escaped(text: str) -> str:
    return html.escape(_UNPRINTABLE.sub("\ufffd", text))
