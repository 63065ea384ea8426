"""The arguments of a fit, checked as a whole, wherever their rows are."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from .._exceptions import warn
from .arrays import as_outcomes, column_names
from .block import Source, make_block
from .containers import is_instance, is_lazy


@dataclass(frozen=True)
class Names:
    """What to call things in results."""

    features: list[str]
    outcomes: list[str]
    many_outcomes: bool  # whether y has two dimensions
    groups: str | None
    absorb: str | None

    @property
    def axis(self) -> list[str] | None:
        """The labels of the results' leading axis, if they have one."""
        return self.outcomes if self.many_outcomes else None


@dataclass(frozen=True)
class Data:
    """A source of rows, and what is known about them without reading any."""

    source: Source
    names: Names
    has_groups: bool
    has_time: bool
    has_absorb: bool
    n_threads: int | None


def read_data(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    absorb: Any = None,
    n_threads: int | None = None,
) -> Data:
    """Validate everything that can be validated without a pass over X."""
    if y is None:
        raise ValueError("A fit requires y to be passed, but the target y is None.")
    if n_threads is not None and (
        isinstance(n_threads, bool) or not isinstance(n_threads, Integral) or n_threads < 1
    ):
        raise ValueError(
            f"n_threads must be a positive integer, or None for every core; got {n_threads!r}."
        )
    others = {
        "y": y,
        "groups": groups,
        "sample_weight": sample_weight,
        "time": time,
        "absorb": absorb,
    }
    source: Source
    if is_lazy(X):
        from .partitions import Partitions

        source = partitions = Partitions(X, others, n_threads)
        n_features, outcome_shape = partitions.n_features, partitions.outcome_shape
    else:
        others = {name: v.compute() if is_lazy(v) else v for name, v in others.items()}
        warn_if_reordered(X, others)
        others["y"] = values = as_outcomes(others["y"])
        source = block = make_block(X, **others, n_threads=n_threads)
        n_features, outcome_shape = block.X.shape[1], values.shape[1:]
    names = Names(
        column_names(X, n_features, "x"),
        column_names(y, outcome_shape[0], "y") if outcome_shape else [_name(y, "y")],
        bool(outcome_shape),
        None if groups is None else _name(groups, "groups"),
        None if absorb is None else _name(absorb, "Fixed effects"),
    )
    return Data(
        source,
        names,
        has_groups=groups is not None,
        has_time=time is not None,
        has_absorb=absorb is not None,
        n_threads=n_threads,
    )


def _name(column: Any, default: str) -> str:
    name = getattr(column, "name", None)
    hashed = is_lazy(column) and not hasattr(column, "index")  # a Dask array's name is a token
    return name if isinstance(name, str) and name and not hashed else default


def warn_if_reordered(X: Any, others: dict[str, Any]) -> None:
    if not is_instance(X, "pandas", "DataFrame"):
        return
    warn(
        f"{name} has the index of X in another order, but rows are matched by position. "
        f"If they should match by index, pass {name}.loc[X.index]."
        for name, column in others.items()
        if is_instance(column, "pandas", "Series", "DataFrame")
        and len(column) == len(X)
        and not column.index.equals(X.index)
        and column.index.isin(X.index).all()
    )
