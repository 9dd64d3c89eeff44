"""The report: one self-contained HTML page."""

from .page import Report

__all__ = ["Report"]
