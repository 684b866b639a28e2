"""How a scoreboard writes its numbers. What is None gives an empty cell."""

import numpy as np

from tdma_baselines.scoring.results import Score
from tdma_baselines.scoring.statistics import Interval


def percent(value: float | None) -> str:
    return "" if value is None else f"{100 * value:z.2f}"


def with_interval(value: float, interval: Interval, sign: str = "") -> str:
    shown, low, high = (f"{100 * number:{sign}z.2f}" for number in (value, *interval))
    return shown if interval[0] == interval[1] else f"{shown} [{low}, {high}]"


def share(value: float | None) -> str:
    """In percent, and never rounded to all or to none."""
    if value is None:
        return ""
    return f"{np.clip(100 * value, 0.1, 99.9) if 1e-9 < value < 1 - 1e-9 else 100 * value:.1f}"


def milliseconds(row: Score, decimals: int) -> str:
    if row.seconds is None:
        return ""
    return f"{1000 * row.seconds:,.{decimals}f}{' batched' if row.batched else ''}"
