"""An estimator's stored state, brought from any earlier format to the current one."""

from typing import Any

import numpy as np

from .._inputs.plain import plain_label
from .storage import FORMAT

State = dict[str, Any]

# In place of a parameter that was given as values, or that an earlier format did not store.
NOT_KEPT = "<not kept>"


def migrate(state: State, parameters: State) -> State:
    """`parameters` are the class's, with their defaults."""
    state = dict(state)
    number = state.pop("format", None)
    if number not in range(1, FORMAT + 1):
        raise ValueError(
            f"This model was saved in format {number}, but this uvlearn reads formats up to "
            f"{FORMAT}. Upgrade uvlearn to open it."
        )
    for step in (_from_format_1, _from_format_2, _from_format_3)[number - 1 :]:
        state = step(state)
    if number < 4 and "_recipe" in state:
        state = _formula_parameters(state, number) | state
    if number < 5:
        state = _from_format_4(state)
    return parameters | state


def _formula_parameters(state: State, number: int) -> State:
    """Before format 4 the formula and its labels were no parameters, but mostly they are known."""
    recipe = state["_recipe"]
    names = state["_fitted"]["names"]
    found = {
        "formula": recipe["formula"],
        "groups": names["groups"] or None,
        "absorb": names["absorb"] or None,
        "time": names["time"] if number == 3 else NOT_KEPT,
        "weights": names["weights"] if number == 3 else NOT_KEPT,
        "unit": recipe["panel"] and "^".join(recipe["panel"]["unit"]),
    }
    if found["absorb"] == ["Fixed effects"]:  # what labels without a name were called
        found["absorb"] = NOT_KEPT
    if "cells" in recipe:
        cells = recipe["cells"]
        found |= {"unit": names["absorb"][0], "absorb": names["absorb"][2:] or None}
        found |= {cells["kind"]: cells["column"], "comparison": cells["comparison"]}
    return found


def _from_format_1(state: State) -> State:
    """It had one clustering, one nested factor whose effects it did not keep, and precisions."""
    state = {**state, "weight_type": "precision"}
    if "_recipe" in state:
        recipe = state["_recipe"]
        encoders = recipe["encoders"].items()
        state["_recipe"] = {
            **{key: recipe[key] for key in ("formula", "available", "columns", "transforms")},
            "levels": {
                name: [plain_label(level) for level in own.get("categories", ())]
                for name, (kind, own) in encoders
                if kind == "categorical"
            },
            "parts": [],
            "constants": [],
            "effects": [],
            "events": {},
        }
    if "_fitted" not in state:
        return state
    fitted = dict(state["_fitted"])
    names = fitted["names"]
    moments = dict(fitted["moments"])
    listed = {key: [] if names[key] is None else [names[key]] for key in ("groups", "absorb")}
    design = moments["design"]
    factors = moments.pop("factors")
    moments.update(effects=None, cells=None, two_way=None, row_sums=None)
    if listed["absorb"]:
        moments["effects"] = {
            "labels": [],
            "values": [],
            "hidden": [],
            "rank": int((design["rows"] - design["free_rows"]).sum()),
            "counted": 1,
            "exact": True,
            "total_squares": np.full(len(moments["fit"]["unit"]), np.nan),
        }
    if factors is not None:
        # The rows F have the sums of products that cells must have, but for ι'ι.
        unused = "waves wave_labels nested crossed metric noise noise_traces noise_squares"
        moments["cells"] = dict.fromkeys(unused.split()) | {
            "offsets": factors["offsets"],
            "values": np.ascontiguousarray(
                np.column_stack([factors["factor"], factors["iota"], factors["residuals"]])
            ),
            "rank": len(design["between"]),
            "scale": design["iota_scale"],
            "mass": design["mass"],
            "fitted_rows": factors["fitted_rows"],
            "n_waves_given": 0,
        }
    fitted["gives_tests"] = fitted.pop("has_groups")
    fitted.update(names={**names, **listed, "terms": {}}, moments=moments)
    return {**state, "_fitted": fitted}


def _from_format_2(state: State) -> State:
    """It had no names for time and the weights, no slopes or mean of y, nor idle clusters."""
    if "_recipe" in state:
        events = {
            term: {**event, "term": term, "label": "", "ordered": False}
            for term, event in state["_recipe"]["events"].items()
        }
        state = {**state, "_recipe": {**state["_recipe"], "panel": None, "events": events}}
    if "_fitted" not in state:
        return state
    fitted = dict(state["_fitted"])
    moments = {key: part and dict(part) for key, part in fitted["moments"].items()}
    cells = moments["cells"] or {}
    has_time = moments["panel"] is not None or cells.get("waves") is not None
    sampling = cells.get("noise") is not None
    fitted["names"] = {
        **fitted["names"],
        "time": "time" if has_time else None,
        "weights": "sample_weight" if sampling else None,
        "sampling": sampling,
        "from_formula": "_recipe" in state,
        "cautions": [],
        "remarks": [],
        "aliases": {},
        "shown": None,
    }
    moments["continuous"] = None
    added: dict[str, State] = {
        "fit": {"outcome_mean": np.full(len(moments["fit"]["unit"]), np.nan)},
        "effects": {"slopes": []},
        "cells": {"further": None, "loadings": None},
        "row_sums": {"loadings": None},
    }
    for key, values in added.items():
        if moments[key] is not None:
            moments[key] |= values
    if moments["two_way"] is not None:
        moments["two_way"]["informative"] = moments["two_way"]["counts"]
    return {**state, "_fitted": {**fitted, "moments": moments}}


def _from_format_3(state: State) -> State:
    """It did not know how its dropped columns depend on the others, and read all as columns."""
    if "_fitted" not in state:
        return state
    fitted = state["_fitted"]
    moments = dict(fitted["moments"])
    moments["fit"] = {**moments["fit"], "redundancies": None}
    moments["design"] = {**moments["design"], "tests_levels": False}
    moments["level_coefficients"] = None
    names = {**fitted["names"], "categorical": [], "endogenous": []}
    return {**state, "_fitted": {**fitted, "moments": moments, "names": names}}


def _from_format_4(state: State) -> State:
    """The kind of model was told from which keys there were."""
    if "_fitted" not in state:
        return state
    state = dict(state)
    fitted = _fitted_from_format_4(state.pop("_fitted"))
    recipe = dict(state.pop("_recipe", {}))
    kind = "ols" if recipe else "ClusterRobustOLS"
    specification: State = {"recipe": recipe} if recipe else {}
    if "cells" in recipe:
        kind = "did"
        specification["cells"] = recipe.pop("cells")
    if "_reduced" in state:
        kind = "iv"
        reduced = state.pop("_reduced")
        specification |= {
            "formula": recipe.pop("instrumented"),
            "first_recipe": state.pop("_first_recipe"),
            "endogenous": fitted["names"]["endogenous"],
            "reduced": [[_fitted_from_format_4(probes), *rest] for probes, *rest in reduced],
        }
    if recipe:
        state["_proven_formula"] = state.get("formula")
    return state | {"_model": {"kind": kind, "specification": specification, "fitted": fitted}}


def _fitted_from_format_4(fitted: State) -> State:
    names = fitted["names"]
    weight_type = "sampling" if names["sampling"] else "precision"
    moments = dict(fitted["moments"])
    moments["effects"] = moments["effects"] and {**moments["effects"], "of_features": None}
    moments["fit"] = {**moments["fit"], "unbounded": None}
    moments["row_sums"] = moments["row_sums"] and {**moments["row_sums"], "counts": None}
    return {**fitted, "moments": moments, "names": {**names, "weight_type": weight_type}}
