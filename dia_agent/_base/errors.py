"""The errors that the package raises on purpose."""

import re


class DiaError(Exception):
    """Base of every error here. The message names the cause and the remedy."""


class InputError(DiaError, ValueError):
    """A value, file or definition broke a rule. `code` names it, and `message` the remedy."""

    def __init__(self, message: str = "", code: str = "bad_input") -> None:
        super().__init__(message)
        self.code = code


class LogUnavailableError(DiaError):
    """The database was down, locked, full or overloaded for the whole of the wait."""


class WorkerError(DiaError):
    """The worker crashed, hung or failed. The policy in service is unchanged."""


class BrokerError(DiaError):
    """The MQTT broker refused the credentials, the certificate or a subscription."""


def shown(value: object) -> str:
    """A value as an error message quotes it: escaped, and cut short."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # An integer too long to print, or nesting too deep.
        return f"a huge {type(value).__name__}"
    return text if len(text) <= 80 else f"{text[:77]}..."


def masked(url: str) -> str:
    """A URL, well formed or not, without its password."""
    url = re.sub(r"(?i)(password=)[^&\s]*", r"\1***", url)
    return re.sub(r"(?s)^((?:[\w+]*://)?+[^:]*:).*@", r"\1***@", url)
