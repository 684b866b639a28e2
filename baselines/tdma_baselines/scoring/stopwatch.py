"""Timing a method's decisions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tdma_baselines.search.deadline import Deadline, clock

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """A method was asked for a decision after its stopwatch's cut-off."""


@dataclass
class Tally:
    seconds: float = 0.0
    decisions: int = 0


@dataclass
class Stopwatch:
    """Adds up a method's time, with the decisions made alone apart from those made in batches.

    The first call is kept apart too, since it warms the method up.
    """

    cutoff: Deadline = field(default_factory=Deadline)
    first: Tally = field(default_factory=Tally)
    alone: Tally = field(default_factory=Tally)
    batched: Tally = field(default_factory=Tally)

    def time(
        self, decisions: int, decide: Callable[..., Result], *arguments: Any, **keywords: Any
    ) -> Result:
        """Call `decide`, which makes so many decisions."""
        if self.cutoff.expired():
            raise OutOfTimeError
        started = clock()
        result = decide(*arguments, **keywords)
        tally = self.alone if decisions == 1 else self.batched
        if not self.first.decisions:
            tally = self.first
        tally.seconds += clock() - started
        tally.decisions += decisions
        return result

    def total_time(self) -> tuple[float | None, bool]:
        """All its seconds, or None if nothing was timed; and whether any went on a batch."""
        seconds = self.first.seconds + self.alone.seconds + self.batched.seconds
        batched = self.first.decisions > 1 or self.batched.decisions > 0
        return seconds if self.first.decisions else None, batched


def decision_time(stopwatches: list[Stopwatch]) -> tuple[float | None, bool]:
    """The mean seconds of a decision made alone; failing that, in a batch, which the flag says."""
    for batched in (False, True):
        tallies = [one.batched if batched else one.alone for one in stopwatches]
        if decisions := sum(tally.decisions for tally in tallies):
            return sum(tally.seconds for tally in tallies) / decisions, batched
    return None, False
