"""What all who read an observation of traffic agree on: its keys, and how it shows a power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdma_gym.support.arrays import Floats

# The keys that every central observation has, and those that `link_context` adds.
CENTRAL_KEYS = ("alone", "coming", "gain", "held", "queue", "rates", "time")
LINK_KEYS = ("mean_gain", "tries")
TRIES = 8  # past slots that `tries` shows
LEAST_GAIN = -2.0  # the observed gain of a link that is never heard
NATS_PER_GAIN = 10 * math.log(10)  # the observed gain is in hundreds of dB
_NUMBERS_PER_QUEUED_PACKET = 2  # in "queue"
_NUMBERS_PER_COMING_PACKET = 3  # in "coming"


def env_options_of(shapes: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """Return the environment's options that give one observation of traffic these shapes."""
    places = math.prod(shapes["held"])
    return {
        "link_context": "tries" in shapes,
        "queue_depth": math.prod(shapes["queue"]) // (_NUMBERS_PER_QUEUED_PACKET * places),
        "lookahead": math.prod(shapes["coming"]) // (_NUMBERS_PER_COMING_PACKET * places),
    }


def shown_gain(power: Floats) -> Floats:
    """Convert a ratio of powers to an observed `gain`: in hundreds of dB, clipped to ±2.

    The clipping keeps the powers where single precision is safe.
    """
    return np.log10(np.clip(power, 1e-20, 1e20)) / 10


def linear_power(level: Floats) -> Floats:
    """Convert an observed `gain` or `interference`, in hundreds of dB, to a ratio of powers."""
    return np.exp(np.log(1e10) * np.asarray(level, float))
