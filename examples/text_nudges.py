"""Nudges that are sentences share strength through an embedding.

It needs `pip install wordllama "tokenizers<1"`. Any model will do that turns a text into a few
hundred numbers. The users here are simulated: they respond to a gift, a little to a deadline, and
to nothing else.
"""

from itertools import product
from pathlib import Path

import numpy as np
import wordllama

from dia_agent import simulate, worlds

OPENINGS = ("Hello!", "Good news:", "A reminder:", "It is autumn.", "From your pharmacy:")
REQUESTS = ("get your flu shot", "book a flu vaccine", "drop in for your jab", "protect yourself")
REASONS = {
    "and get a free gift card": 0.15,
    "and earn a cash reward": 0.15,
    "before Friday's deadline": 0.06,
    "while doses last": 0.06,
    "as doctors advise": 0.02,
    "like your neighbours": 0.02,
    "for your family": 0.02,
    "at any of our stores": 0.02,
    "and stay well": 0.02,
    "when you next shop": 0.02,
}


def embedded(texts: list[str]) -> np.ndarray:
    """The model's files come with its package, so nothing is downloaded."""
    folder = Path(wordllama.__file__).parent
    return wordllama.WordLlama.load(cache_dir=folder, disable_download=True).embed(texts, norm=True)


if __name__ == "__main__":
    lifts = {" ".join(parts): REASONS[parts[2]] for parts in product(OPENINGS, REQUESTS, REASONS)}
    world = worlds.field([0.2, *(0.2 + lift for lift in lifts.values())], users=4000)
    features = dict(zip(world.instruments[1:], embedded(list(lifts)), strict=True))
    for name, given in (("names alone", {}), ("embedded", features)):
        runs = simulate(world, world.experiment(features=given, search={"steps": 0}), runs=3)
        print(f"{name}: design efficiency {np.mean([run.efficiency for run in runs]):.2f}")
