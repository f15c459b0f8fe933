"""Writing the page behind `--report`."""

import os
from collections.abc import Sequence
from pathlib import Path

from mergecast.file_readers.text import blaming
from mergecast.protocol import InputError, Instance, Plan


def check_report_path(path: Path | None, *inputs: str) -> None:
    """Before the work, so that a typing mistake costs neither the time nor an input file."""
    if not path:
        return
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write the report to {path}")
    if path.exists() and any(Path(each).exists() and path.samefile(each) for each in inputs):
        raise InputError(f"the report would overwrite {path}, which is the input")


def write_report(
    path: Path | None, instance: Instance, plan: Plan, title: str, notes: Sequence[str] = ()
) -> None:
    if path:
        from mergecast.html_report import report_html  # agents should not pay for loading it

        with blaming(str(path)):
            page = report_html(instance, plan, title=title, notes=notes)
            path.write_text(page, encoding="utf-8", errors="backslashreplace")
