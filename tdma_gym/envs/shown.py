"""What all who read an observation of traffic agree on: its keys, and how it shows a power."""

import math

import numpy as np

from tdma_gym.support.arrays import Floats

CENTRAL_KEYS = ("alone", "coming", "gain", "held", "queue", "rates", "time")  # that all have
LINK_KEYS = ("mean_gain", "tries")  # that `link_context` adds
TRIES = 8  # past slots that `tries` shows
LEAST_GAIN = -2.0  # that of a link that is never heard
NATS_PER_GAIN = 10 * math.log(10)  # the observed gain is in hundreds of dB


def shown_gain(power: Floats) -> Floats:
    """In hundreds of dB, and clipped to where single precision is safe."""
    return np.log10(np.clip(power, 1e-20, 1e20)) / 10


def linear_power(level: Floats) -> Floats:
    """An observed `gain` or `interference` as a ratio of powers."""
    return np.exp(np.log(1e10) * np.asarray(level, float))
