"""A line on standard error, for work that has run for more than a few seconds."""

import sys
from time import monotonic
from typing import Self

from ._threads import swap_pulse

QUIET_SECONDS = 3
PAUSE_SECONDS = 0.2
# Where standard error is no terminal, all progress together writes a line in so many seconds.
LOG_SECONDS = 10


class Progress:
    """It counts up to `total`, or without one shows the seconds.

    Long kernels refresh it, unless `pulses` is off. A generator must turn that off, as other work
    runs while it waits.
    """

    _next_in_log = 0.0

    def __init__(
        self, total: int | None, what: str, wanted: bool = True, pulses: bool = True
    ) -> None:
        self._total = total
        self._what = what
        self._wanted = wanted
        self._pulses = pulses
        self._done = 0
        self._shown = False
        self._start = monotonic()
        self._next = self._start + QUIET_SECONDS

    def __enter__(self) -> Self:
        if self._pulses:
            self._outer_pulse = swap_pulse(lambda: self.advance(0))
        return self

    def __exit__(self, *_: object) -> None:
        if self._pulses:
            swap_pulse(self._outer_pulse)
        if self._shown:
            print(file=sys.stderr)

    def advance(self, count: int) -> None:
        self._done += count
        now = monotonic()
        if not (self._wanted and (now > self._next or (self._shown and self._done == self._total))):
            return
        self._next = now + PAUSE_SECONDS
        line = f"{self._what}: {now - self._start:.0f} s"
        if self._total is not None:
            line = f"{self._done:,} of {self._total:,} {self._what}"
        if getattr(sys.stderr, "isatty", bool)():
            self._shown = True
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        elif now >= Progress._next_in_log:
            Progress._next_in_log = now + LOG_SECONDS
            print(line, file=sys.stderr, flush=True)
