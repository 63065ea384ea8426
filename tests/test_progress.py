import sys
from itertools import count

import pytest

from uvlearn import _progress


@pytest.mark.parametrize(("is_terminal", "n_lines"), [(False, 10), (True, 200)])
def test_a_log_gets_a_line_in_ten_seconds(is_terminal, n_lines, monkeypatch, capsys):
    """A hundred seconds of work, in two steps of which one runs within the other."""
    ticks = count()
    monkeypatch.setattr(_progress, "monotonic", lambda: next(ticks) / 2)
    monkeypatch.setattr(_progress.Progress, "_next_in_log", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with _progress.Progress(100, "draws") as outer, _progress.Progress(100, "tests") as inner:
        for _ in range(100):
            outer.advance(1)
            inner.advance(1)
    assert 0.9 * n_lines <= capsys.readouterr().err.count(" of ") <= n_lines
