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
from typing import Any

from tdma_gym.errors import real_number
from tdma_gym.support.compiled import seconds_compiling

# Arithmetic steps in a slice: a millisecond or so.
SLICE_WORK = 1_000_000
DEFAULT_TIME_LIMIT = 60.0


def clock() -> float:
    """Seconds, on a clock that stands still while kernels compile."""
    return time.monotonic() - seconds_compiling()


@dataclass
class Stops:
    """What a deadline shares with its parts."""

    ctrl_c: bool = False
    cause: str | None = None


class Deadline:
    """Says when to stop. First-use compilation does not count against it."""

    def __init__(self, seconds: float = math.inf, stops: Stops | None = None) -> None:
        self._end = clock() + seconds
        self._stops = Stops() if stops is None else stops

    def expired(self) -> bool:
        """Whether to stop now. Ask only with work left to do, since a yes sets `cause`."""
        if self._stops.ctrl_c or clock() >= self._end:
            self.record_cut()
            return True
        return False

    def record_cut(self) -> None:
        """Set `cause`, for work that was left out or hurried to keep within this deadline."""
        self._stops.cause = "interrupt" if self._stops.ctrl_c else "time limit"

    def slices(self) -> Iterator[int]:
        """The work allowed in each slice: one slice in any case, and more until expired."""
        yield SLICE_WORK
        while not self.expired():
            yield SLICE_WORK

    def remaining(self) -> float:
        return max(self._end - clock(), 0.0)

    def part(self, share: float) -> "Deadline":
        """A deadline after this share of the remaining time."""
        return Deadline(share * self.remaining(), self._stops)

    @property
    def cause(self) -> str | None:
        """What has cut work short, if anything: "interrupt" or "time limit"."""
        return self._stops.cause

    @contextmanager
    def watching(self, absorb: bool = False) -> Iterator["Deadline"]:
        """Let Ctrl-C expire the deadline, then pass it to its own handler on the way out.

        With `absorb` it is not passed on if it cut the work short, since the result then says so.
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

    def _on_interrupt(self, number: int, frame: Any) -> None:
        self._stops.ctrl_c = True


def deadline_after(time_limit: float | None, default: float = DEFAULT_TIME_LIMIT) -> Deadline:
    if time_limit is None:
        return Deadline(default)
    if time_limit == math.inf:
        return Deadline()
    return Deadline(real_number("time_limit", time_limit, 0))
