"""The arguments of a fit, checked as a whole, wherever their rows are."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, get_args

from .._exceptions import check_option, warn
from .._typing import Array, WeightType
from .._wording import OF_ARRAYS, OF_FORMULAS, Words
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
    weight_type: str = "precision"
    from_formula: bool = False
    cautions: list[str] = field(default_factory=list)  # warnings about the data as they were given
    remarks: list[str] = field(default_factory=list)  # what a summary notes of them
    aliases: dict[str, Array] = field(default_factory=dict)  # contrasts that have a name
    shown: list[str] | None = None  # what stands for "every coefficient", if not the features

    @property
    def words(self) -> Words:
        return OF_FORMULAS if self.from_formula else OF_ARRAYS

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
    sampling: bool = False  # whether there are weights, and they are sampling weights
    has_counts: bool = False  # whether a row may stand for several
    categorical: tuple[int, ...] = ()  # the features that code categories alone
    slopes: tuple[SlopeBasis, ...] = ()
    loading_values: dict[int, Array] = field(default_factory=dict)  # of each slope, by its term
    slope_variables: dict[int, dict[str, Array]] = field(default_factory=dict)  # by their factor

    def named(self, **fields: Any) -> "Data":
        return replace(self, names=replace(self.names, **fields))

    def with_rows(self, **fields: Any) -> "Data":
        """Other fields of the block in memory, whose labels are not read again."""
        block = replace(self.block, **fields)
        if not isinstance(self.source, Intersections):
            return replace(self, source=block)
        return replace(self, source=self.source.with_block(block))

    def take(self, rows: Array) -> "Data":
        """Some rows of the block in memory, none of them deleted."""
        variables = {
            factor: {name: values[rows] for name, values in columns.items()}
            for factor, columns in self.slope_variables.items()
        }
        block = self.block.take(rows)
        source = Intersections(block) if self.two_way else block
        return replace(self, source=source).with_slopes(variables)

    def without_groups(self) -> "Data":
        """For the coefficients alone, of rows that may lie in one cluster."""
        return replace(self, source=replace(self.block, clusterings=())).named(groups=[])

    def with_slopes(self, variables: dict[int, dict[str, Array]]) -> "Data":
        """With these factors' slopes, which are orthogonal under the block's weights."""
        block = self.block
        if not variables or not len(block.clusters.values):
            return self
        found = []
        for factor, columns in variables.items():
            found += make_slopes(factor, block.factors[factor], columns, block.weights)
        slopes, bases = zip(*found, strict=True)
        terms = enumerate(slopes, len(block.factors))
        return replace(
            self.with_rows(slopes=slopes),
            slopes=bases,
            loading_values={term: slope.loadings.values for term, slope in terms},
            slope_variables=variables,
        )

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
    check_option("weight_type", weight_type, get_args(WeightType))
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
    are_counts = weight_type == "frequency" and sample_weight is not None
    if is_lazy(X):
        from .partitions import Partitions

        source = partitions = Partitions(X, others, n_threads, are_counts)
        n_rows = -1
        n_features = partitions.n_features
        outcome_shape = partitions.outcome_shape
    else:
        others = {name: v for name, v in others.items() if v is not None}
        others = {name: v.compute() if is_lazy(v) else v for name, v in others.items()}
        warn_if_reordered(X, others)
        others["y"] = values = as_outcomes(others["y"])
        source = block = make_block(X, **others, n_threads=n_threads, are_counts=are_counts)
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
        weight_type=weight_type,
    )
    if len(names.groups) > 2:
        raise ValueError(
            f"groups has {len(names.groups)} columns, but at most two clusterings are supported. "
            "To cluster by the combinations of several columns, pass one tuple per row."
        )
    if len(names.groups) == 2:
        source = Intersections(source)
    sampling = weight_type == "sampling" and sample_weight is not None
    data = Data(source, names, n_threads, sampling, are_counts)
    if not (isinstance(absorb, Columns) and absorb.slopes):
        return data
    factors = enumerate(absorb)
    return data.with_slopes(
        {f: absorb.slopes[name] for f, name in factors if name in absorb.slopes}
    )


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
