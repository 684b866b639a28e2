"""Time limits and Ctrl-C.

Python runs no signal handler and reads no clock while a kernel is at work. So a long kernel does a
*slice* of its work, leaves its state in its arguments, and returns to a loop over `slices()`.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from tdma_gym.errors import real_number
from tdma_gym.support.compiled import seconds_compiling

# Arithmetic steps in a slice: a millisecond or so.
SLICE_WORK = 1_000_000
DEFAULT_TIME_LIMIT = 60.0


def clock() -> float:
    """Return the time in seconds, on a clock that stands still while kernels compile."""
    return time.monotonic() - seconds_compiling()


@dataclass
class Stops:
    """The state that a deadline shares with its parts: any Ctrl-C, and what cut work short."""

    ctrl_c: bool = False
    cause: str | None = None


class Deadline:
    """A time by which work must stop. Compiling on first use does not count against it."""

    def __init__(self, seconds: float = math.inf, stops: Stops | None = None) -> None:
        """Start a deadline `seconds` from now.

        `stops` records any Ctrl-C and why work was cut short. Pass another deadline's to share it.
        """
        self._end = clock() + seconds
        self._stops = Stops() if stops is None else stops

    def expired(self) -> bool:
        """Return whether time is up or Ctrl-C was pressed.

        Ask only with work left to do, since a yes sets `cause`.
        """
        if self._stops.ctrl_c or clock() >= self._end:
            self.record_cut()
            return True
        return False

    def record_cut(self) -> None:
        """Record in `cause` that work was left out or hurried to keep within this deadline."""
        self._stops.cause = "interrupt" if self._stops.ctrl_c else "time limit"

    def slices(self) -> Iterator[int]:
        """Yield how many steps to work between looks at the clock, until time is up or Ctrl-C.

        It yields once in any case.
        """
        yield SLICE_WORK
        while not self.expired():
            yield SLICE_WORK

    def remaining(self) -> float:
        """Return the seconds left, which are never negative."""
        return max(self._end - clock(), 0.0)

    def part(self, fraction: float) -> "Deadline":
        """Return a deadline that ends after this fraction of the remaining time.

        The two share any Ctrl-C, and their `cause`.
        """
        return Deadline(fraction * self.remaining(), self._stops)

    @property
    def cause(self) -> str | None:
        """The reason why work was cut short: "interrupt", "time limit", or None if it was not."""
        return self._stops.cause

    @contextmanager
    def watching(self, absorb: bool = False) -> Iterator["Deadline"]:
        """Let Ctrl-C expire the deadline, then pass it to its own handler on the way out.

        With `absorb` it is not passed on if it cut the work short, since the result then says so.

        Outside the main thread, or if Python has no handler for Ctrl-C, no handler is set.
        """
        theirs = signal.getsignal(signal.SIGINT)
        ours = callable(theirs) and threading.current_thread() is threading.main_thread()
        try:
            if ours:
                signal.signal(signal.SIGINT, self._on_interrupt)
            yield self
        finally:
            if ours:
                signal.signal(signal.SIGINT, theirs)
        if self._stops.ctrl_c and not (absorb and self.cause == "interrupt"):
            signal.raise_signal(signal.SIGINT)

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        """Note a Ctrl-C, so that the deadline expires at its next check."""
        self._stops.ctrl_c = True


def deadline_after(time_limit: float | None, default: float = DEFAULT_TIME_LIMIT) -> Deadline:
    """Check a user's `time_limit`, and return its deadline. None means `default` seconds.

    Raises `InputError` if the limit is negative or no number. `math.inf` means no limit.
    """
    if time_limit is None:
        return Deadline(default)
    if time_limit == math.inf:
        return Deadline()
    return Deadline(real_number("time_limit", time_limit, 0))
