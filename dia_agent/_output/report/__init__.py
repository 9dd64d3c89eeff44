"""The report: one self-contained HTML page."""

from .page import EXTRA_COLUMNS, Report

__all__ = ["EXTRA_COLUMNS", "Report"]
