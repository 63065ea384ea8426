"""The arguments of a fit, checked as a whole, wherever their rows are."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from .._exceptions import check_option, warn
from .._typing import Array
from .arrays import as_outcomes, column_names
from .block import Block, Source, make_block
from .columns import Columns, name_columns, name_of
from .containers import REORDERED, is_instance, is_lazy
from .intersections import Intersections
from .slopes import SlopeBasis, make_slopes


@dataclass(frozen=True)
class Names:
    """What to call things in results."""

    features: list[str]
    outcomes: list[str]
    many_outcomes: bool  # whether y has two dimensions
    groups: list[str]  # one for each clustering
    absorb: list[str]  # one for each factor
    terms: dict[str, list[int]] = field(default_factory=dict)  # a formula's, with their columns
    time: str | None = None
    weights: str | None = None
    sampling: bool = False  # whether there are weights, and they are sampling weights
    from_formula: bool = False
    cautions: list[str] = field(default_factory=list)  # warnings about the data as they were given
    remarks: list[str] = field(default_factory=list)  # what a summary notes of them
    aliases: dict[str, Array] = field(default_factory=dict)  # contrasts that have a name
    shown: list[str] | None = None  # what stands for "every coefficient", if not the features
    categorical: list[int] = field(default_factory=list)  # columns that code categories alone
    endogenous: list[str] = field(default_factory=list)  # features that have instruments

    @property
    def axis(self) -> list[str] | None:
        """The labels of the results' leading axis, if they have one."""
        return self.outcomes if self.many_outcomes else None

    def with_cautions(self, cautions: list[str]) -> "Names":
        if not cautions:
            return self
        return replace(self, cautions=list(dict.fromkeys(self.cautions + cautions)))


@dataclass(frozen=True)
class Data:
    """A source of rows, and what is known about them without reading any."""

    source: Source
    names: Names
    n_threads: int | None
    slopes: tuple[SlopeBasis, ...] = ()
    loading_values: dict[int, Array] = field(default_factory=dict)  # of each slope, by its term

    def described(self, fields: dict[str, Any]) -> "Data":
        return replace(self, names=replace(self.names, **fields)) if fields else self

    def with_arrays(self, X: Array, Y: Array) -> "Data":
        """Other columns for the same rows in memory, whose labels are not read again."""
        block = replace(self.block, X=X, Y=Y)
        if not isinstance(self.source, Intersections):
            return replace(self, source=block)
        return replace(self, source=self.source.with_block(block))

    @property
    def block(self) -> Block:
        source = self.source.block if isinstance(self.source, Intersections) else self.source
        if not isinstance(source, Block):
            raise TypeError("The data must be in memory.")
        return source

    @property
    def has_time(self) -> bool:
        return self.names.time is not None

    @property
    def sampling(self) -> bool:
        return self.names.sampling

    @property
    def has_groups(self) -> bool:
        return bool(self.names.groups)

    @property
    def two_way(self) -> bool:
        return len(self.names.groups) == 2

    @property
    def has_absorb(self) -> bool:
        return bool(self.names.absorb)


def read_data(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    absorb: Any = None,
    weight_type: str = "precision",
    n_threads: int | None = None,
) -> Data:
    """Validate everything that can be validated without a pass over X."""
    check_option("weight_type", weight_type, ["precision", "sampling"])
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
    bases: tuple[SlopeBasis, ...] = ()
    loading_values = {}
    if is_lazy(X):
        from .partitions import Partitions

        source = partitions = Partitions(X, others, n_threads)
        n_rows = -1
        n_features = partitions.n_features
        outcome_shape = partitions.outcome_shape
    else:
        others = {name: v for name, v in others.items() if v is not None}
        others = {name: v.compute() if is_lazy(v) else v for name, v in others.items()}
        warn_if_reordered(X, others)
        others["y"] = values = as_outcomes(others["y"])
        block = make_block(X, **others, n_threads=n_threads)
        if isinstance(absorb, Columns) and absorb.slopes and len(block.clusters.values):
            block, bases = _with_slopes(block, absorb)
            for term, slope in enumerate(block.slopes, len(block.factors)):
                loading_values[term] = slope.loadings.values
        source = block
        (n_rows, n_features) = block.X.shape
        outcome_shape = values.shape[1:]
    names = Names(
        features=column_names(X, n_features, "x"),
        outcomes=column_names(y, outcome_shape[0], "y") if outcome_shape else [name_of(y, "y")],
        many_outcomes=bool(outcome_shape),
        groups=name_columns(groups, n_rows, "groups", "groups"),
        absorb=name_columns(absorb, n_rows, "absorb", "Fixed effects"),
        time=None if time is None else name_of(time, "time"),
        weights=None if sample_weight is None else name_of(sample_weight, "sample_weight"),
        sampling=weight_type == "sampling" and sample_weight is not None,
    )
    if len(names.groups) > 2:
        raise ValueError(
            f"groups has {len(names.groups)} columns, but at most two clusterings are supported. "
            "To cluster by the combinations of several columns, pass one tuple per row."
        )
    if len(names.groups) == 2:
        source = Intersections(source)
    return Data(source, names, n_threads, bases, loading_values)


def _with_slopes(block: Block, absorb: Columns) -> tuple[Block, tuple[SlopeBasis, ...]]:
    found = []
    for factor, name in enumerate(absorb):
        if name in absorb.slopes:
            found += make_slopes(factor, block.factors[factor], absorb.slopes[name], block.weights)
    slopes, bases = zip(*found, strict=True)
    return replace(block, slopes=slopes), bases


def warn_if_reordered(X: Any, others: dict[str, Any], called: str = "X") -> None:
    if not is_instance(X, "pandas", "DataFrame"):
        return
    warn(
        REORDERED.format(name=name, called=called)
        + f" If they should match by index, pass {name}.loc[{called}.index]."
        for name, column in others.items()
        if is_instance(column, "pandas", "Series", "DataFrame")
        and len(column) == len(X)
        and not column.index.equals(X.index)
        and column.index.isin(X.index).all()
    )
