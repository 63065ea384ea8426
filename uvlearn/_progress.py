"""A count on standard error, for a loop that has run for more than a few seconds."""

import sys
from time import monotonic
from typing import Self

QUIET_SECONDS = 3
PAUSE_SECONDS = 0.2


class Progress:
    def __init__(self, total: int, what: str, wanted: bool = True) -> None:
        self._total = total
        self._what = what
        self._wanted = wanted
        self._done = 0
        self._shown = False
        self._next = monotonic() + QUIET_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            print(file=sys.stderr)

    def advance(self, count: int) -> None:
        self._done += count
        if self._wanted and (
            monotonic() > self._next or (self._shown and self._done == self._total)
        ):
            self._shown = True
            self._next = monotonic() + PAUSE_SECONDS
            line = f"\r{self._done:,} of {self._total:,} {self._what}"
            print(line, end="", file=sys.stderr, flush=True)
