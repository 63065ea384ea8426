"""The dummies of an i() term, and the axis on which to draw them."""

from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .._time.dates import places_among, read_like, show_period
from .._typing import Array
from .._wording import list_names
from .factors import Event


def code_event(
    name: str, event: Event, known: list[Any] | None
) -> tuple[dict[str, Array], list[Any]]:
    """The dummies by the names of their periods, and those periods."""
    codes, treated, periods, reference = _read_event(event)
    # A period in which no row is treated, such as a code for "never", has nothing to estimate.
    active = np.bincount(codes, treated != 0, len(periods)) > 0
    is_reference = places_among(periods, reference) >= 0
    if known is None:
        if (places_among(reference, periods) < 0).any() or (
            reference and not (active & is_reference).any()
        ):
            valid = [period for period, is_active in zip(periods, active, strict=True) if is_active]
            raise ValueError(
                f"The reference of {name} must be among its periods, and have treated rows. Set "
                f"ref= to one of {list_names(list(map(_as_typed, valid)), 50)}, or ref=None for a "
                "column for each."
            )
        known = [
            period for period, keep in zip(periods, active & ~is_reference, strict=True) if keep
        ]
    places = places_among(periods, known)
    unseen = [
        period
        for period, new in zip(periods, (places < 0) & active & ~is_reference, strict=True)
        if new
    ]
    if unseen:
        raise ValueError(
            f"The data have periods of {name} that the fit did not see: {list_names(unseen)}. Drop "
            "those rows."
        )
    columns = {
        show_period(period): (places[codes] == j) * treated for j, period in enumerate(known)
    }
    return columns, known


def _read_event(event: Event) -> tuple[Array, Array, list[Any], list[Any]]:
    """Each row's period and treatment; the periods in order; and the reference, as plain values."""
    values = event.values.astype("category")
    reference = event.reference
    periods = values.cat.categories
    reference = [read_like(period, periods) for period in reference]
    treated = np.ones(len(values)) if event.treated is None else event.treated
    plain = [[plain_label(period) for period in group] for group in (periods, reference)]
    return values.cat.codes.to_numpy(), treated, plain[0], plain[1]


def event_axis(event: Event, estimated: list[Any]) -> dict[str, Any]:
    """The periods in order, and for each the place of its dummy, or −1 for the reference."""
    codes, treated, periods, reference = _read_event(event)
    places = places_among(periods, estimated)
    active = np.bincount(codes, treated != 0, len(periods)) > 0
    shown = np.flatnonzero((places >= 0) | (active & (places_among(periods, reference) >= 0)))
    return {
        "periods": [periods[j] for j in shown],
        "places": places[shown].tolist(),
        "ordered": bool(getattr(event.values.dtype, "ordered", False)),
    }


def _as_typed(period: Any) -> Any:
    if hasattr(period, "toordinal"):
        return show_period(period)
    return period.item() if isinstance(period, np.generic) else period
