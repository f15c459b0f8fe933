"""Reads the README and docs/: their code, their commands and their links."""

import re
import shlex
from functools import cache
from itertools import takewhile

from markdown_it import MarkdownIt

from support.programs import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def _tokens(page):
    for token in MarkdownIt().enable("table").parse(page.read_text()):
        yield token
        yield from token.children or ()


def code_blocks(page, *languages):
    return [t.content for t in _tokens(page) if t.type == "fence" and t.info in languages]


def code_spans(page):
    return [token.content for token in _tokens(page) if token.type == "code_inline"]


def commands(code):
    """The arguments of each `mergecast` in shell text, up to a comment, a pipe or the like."""
    start = r"(?:^|[$|;&] +|bin/)mergecast +(.*)"
    for rest in re.findall(start, code.replace("\\\n", " "), re.MULTILINE):
        words = shlex.split(rest, comments=True)
        arguments = list(takewhile(lambda word: word[:1] not in ("|", "&", ";", ">", "<"), words))
        yield arguments
        yield from commands(" ".join(words[len(arguments) :]))


def links(page):
    targets = (token.attrGet("href") or token.attrGet("src") for token in _tokens(page))
    return [target for target in targets if target and ":" not in target]


@cache
def anchors(page):
    """As GitHub makes them from the headings."""
    tokens, found = list(_tokens(page)), []
    for number, token in enumerate(tokens):
        if token.type == "heading_open":
            text = "".join(child.content for child in tokens[number + 1].children)
            found.append(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-"))
    return {
        f"{name}-{earlier}" if (earlier := found[:number].count(name)) else name
        for number, name in enumerate(found)
    }
