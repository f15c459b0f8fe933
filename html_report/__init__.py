"""A plan as one self-contained HTML page."""

from mergecast.html_report.page import report_html

__all__ = ["report_html"]
