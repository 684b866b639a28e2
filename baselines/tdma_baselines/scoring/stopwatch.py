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
    """Some decisions, counted, and the seconds that they took together."""

    seconds: float = 0.0
    decisions: int = 0


@dataclass
class Stopwatch:
    """The time that a method has spent on its decisions.

    Attributes:
        cutoff: The deadline after which no more decisions may be begun.
        first: The first call, which is kept apart because it warms the method up.
        alone: The later calls that made one decision each.
        batched: The later calls that made a batch of decisions.
    """

    cutoff: Deadline = field(default_factory=Deadline)
    first: Tally = field(default_factory=Tally)
    alone: Tally = field(default_factory=Tally)
    batched: Tally = field(default_factory=Tally)

    def time(
        self, decisions: int, decide: Callable[..., Result], *arguments: Any, **keywords: Any
    ) -> Result:
        """Call `decide`, which makes so many `decisions`, note its time, and return its result.

        Raises:
            OutOfTimeError: If the cut-off had passed before the call.
        """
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
        """Return the seconds of all timed calls, or None, and whether any decided for a batch."""
        seconds = self.first.seconds + self.alone.seconds + self.batched.seconds
        batched = self.first.decisions > 1 or self.batched.decisions > 0
        return seconds if self.first.decisions else None, batched


def decision_time(stopwatches: list[Stopwatch]) -> tuple[float | None, bool]:
    """Return the mean seconds of a decision, and whether they were measured in batches.

    Decisions made alone are used if there are any. First calls never count, so the seconds are None
    if there was no other call.
    """
    for batched in (False, True):
        tallies = [one.batched if batched else one.alone for one in stopwatches]
        if decisions := sum(tally.decisions for tally in tallies):
            return sum(tally.seconds for tally in tallies) / decisions, batched
    return None, False
