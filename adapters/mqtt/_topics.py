"""An experiment's topics: what came on which, and where its answer may go."""

from __future__ import annotations

from typing import NamedTuple

KINDS = ("outcomes", "requests")
# Some brokers hang up on a longer or deeper topic.
_MOST_BYTES, _MOST_LEVELS = 1_024, 64


class Inbound(NamedTuple):
    kind: str
    suffix: str
    """The levels after the kind, of which the first names the caller. Empty if there are none."""


class Topics:
    def __init__(self, root: str) -> None:
        self.root = root
        self.assignments, self.receipts = f"{root}/assignments", f"{root}/receipts"
        self.policy, self.replies = f"{root}/policy", f"{root}/replies/"
        self.plain = [f"{root}/{kind}" for kind in KINDS]
        self.by_caller = [f"{topic}/+/#" for topic in self.plain]

    def inbound(self, topic: str) -> Inbound | None:
        """None for a topic that is not ours."""
        for root in (self.root, self.root.replace(".", "/")):  # RabbitMQ makes a dot a level.
            if topic.startswith(f"{root}/"):
                kind, _, suffix = topic[len(root) + 1 :].partition("/")
                if kind in KINDS:
                    return Inbound(kind, suffix)
        return None

    def reply_to(self, inbound: Inbound, response_topic: str | None) -> str | None:
        """Always under `replies/`, and under the caller's own if the topic names one.

        The bridge publishes with its own rights, which a sender must not be able to borrow.
        """
        caller = inbound.suffix.partition("/")[0]
        allowed = f"{self.replies}{caller}/" if inbound.suffix else self.replies
        for topic in (response_topic or "", self.replies + inbound.suffix):
            is_below = len(topic) > len(self.replies) and f"{topic}/".startswith(allowed)
            if is_below and _can_be_published(topic):
                return topic
        return None


def _can_be_published(topic: str) -> bool:
    return (
        topic.isprintable()
        and not {"+", "#"} & set(topic)
        and len(topic.encode()) <= _MOST_BYTES
        and topic.count("/") < _MOST_LEVELS
    )
