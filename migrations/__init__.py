"""Alembic revisions of the log. They import nothing from the live code."""
