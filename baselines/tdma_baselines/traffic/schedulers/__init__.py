"""The reference schedulers for traffic."""

from tdma_baselines.traffic.schedulers.base import (
    Briefing,
    EarliestDeadline,
    MaxWeight,
    Random,
    Repeated,
)

__all__ = ["Briefing", "EarliestDeadline", "MaxWeight", "Random", "Repeated"]
