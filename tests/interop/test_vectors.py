"""docs/vectors.json is what the specification gives, as read by code that is not the package's."""

import ast
import json
import sys
from pathlib import Path

import pytest
from interop.from_spec import vectors

from support.programs import ROOT

HERE = Path(__file__).parent
SECTIONS = json.loads((ROOT / "docs" / "vectors.json").read_text(encoding="utf-8"))["sections"]


@pytest.mark.parametrize("section", SECTIONS)
def test_the_reference_library_still_gives_the_frozen_outputs(section):
    cases = SECTIONS[section]["cases"]
    worked_out = {case["name"]: vectors.work_out(section, case["input"]) for case in cases}
    assert worked_out == {case["name"]: case["output"] for case in cases}
    assert len(worked_out) == len(cases) > 0


def test_the_first_plan_is_that_of_the_transcript():
    output = SECTIONS["plans"]["cases"][0]["output"]
    transcript = (ROOT / "docs" / "transcript.md").read_text(encoding="utf-8")
    assert f'"view":"{output["view"]}","plan":"{output["plan"]}"' in transcript


def test_what_is_written_from_the_specification_imports_nothing_of_the_package():
    modules = set()
    for path in [*(HERE / "from_spec").rglob("*.py"), HERE / "second_agent.py"]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    outside = {module.split(".")[0] for module in modules} - sys.stdlib_module_names
    assert outside - {"from_spec", "compression"} == {"backports", "blake3", "cryptography", "paho"}
