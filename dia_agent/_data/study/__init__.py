"""A study that was run elsewhere: from its file or its columns to samples."""

from .assembly import Study, read_study

__all__ = ["Study", "read_study"]
