"""The manual names only commands, options and places that exist."""

import re
import shutil
import subprocess
import sys
from functools import cache

import pytest
import typer

from mergecast.cli.main import app_for
from support.manual import PAGES, anchors, code_blocks, code_spans, commands, links
from support.programs import ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@cache
def options_by_command():
    return {
        name: {"--help", "-h"}.union(*(each.opts + each.secondary_opts for each in command.params))
        for name, command in typer.main.get_command(app_for([])).commands.items()
    }


@cache
def own_options():
    return [name for each in typer.main.get_command(app_for([])).params for name in each.opts]


def unknown_words(code):
    known = options_by_command()
    for name, *arguments in commands(code):
        if name in known:
            options = {word.partition("=")[0] for word in arguments if re.match("--?[a-z]", word)}
            yield from (f"{name} {option}" for option in sorted(options - known[name]))
        elif name not in ("COMMAND", "--help", *own_options()):
            yield name


def test_the_check_finds_what_does_not_exist():
    code = "$ mergecast join T D --prune \\\n  --has 1 | mergecast shear  # --no\nls --all"
    assert list(unknown_words(code)) == ["join --has", "shear"]


@each_page
def test_command_lines_use_only_what_exists(page):
    # Stored files begin with a line such as `mergecast journal 1`.
    spans = [span for span in code_spans(page) if not re.match(r"mergecast \w+ 1\b", span)]
    pieces = [*code_blocks(page, "sh", "console"), *spans]
    assert not [word for code in pieces for word in unknown_words(code)]


def test_every_command_and_option_is_documented():
    spans = code_spans(ROOT / "docs" / "reference.md")
    assert set(options_by_command()) <= {span.split()[0] for span in spans}
    words = {word for page in PAGES for word in re.findall(r"--?[a-z][a-z-]*", page.read_text())}
    options = {each for known in options_by_command().values() for each in known if each[0] == "-"}
    assert not options - words - {"-h", "-y", "--output"}  # Their other spellings are there.


@each_page
def test_links_lead_somewhere(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert not [link for link in links(page) if not resolves(link)]


def test_systemd_accepts_the_units(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    units = list(code_blocks(ROOT / "docs" / "versions.md", "ini"))
    files = [tmp_path / f"unit-{number}.service" for number in range(len(units))]
    for file, unit in zip(files, units, strict=True):
        assert not list(unknown_words(unit.replace("ExecStart=/opt/mergecast/bin/", "")))
        file.write_text(unit.replace("/opt/mergecast", sys.prefix))
    verdict = subprocess.run(["systemd-analyze", "verify", *files], capture_output=True, text=True)
    assert (len(units), verdict.returncode, "unit-" in verdict.stderr) == (2, 0, False), (
        verdict.stderr
    )
