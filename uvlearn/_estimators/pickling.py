"""How an estimator goes into a pickle and comes back."""

import inspect
from typing import Any

from .._model import storage
from .._model.migrations import migrate
from .._model.model import Model

_ROUTED = ("fit", "predict", "score")


class Pickling:
    """scikit-learn 1.8 copies a metadata request with its owner, so neither method copies one."""

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "format": storage.FORMAT}
        if "_model" in state:
            state["_model"] = state["_model"].dump()
        # set_fit_request leaves an object of a private scikit-learn class.
        if (routing := state.pop("_metadata_request", None)) is not None:
            state["requests"] = {name: dict(getattr(routing, name).requests) for name in _ROUTED}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate(state, _defaults(type(self)))
        if "_model" in state:
            state["_model"] = Model.load(state["_model"])
        requests = state.pop("requests", {})
        vars(self).update(state)
        if requests:
            routing = self.get_metadata_routing()  # type: ignore[attr-defined]
            for name, aliases in requests.items():
                for parameter, alias in aliases.items():
                    getattr(routing, name).add_request(param=parameter, alias=alias)
            self._metadata_request = routing


def _defaults(kind: type) -> dict[str, Any]:
    """For parameters that a stored model predates. A subclass's constructor is not called."""
    return {
        name: parameter.default
        for base in kind.__mro__
        if base.__module__ == "uvlearn"
        for name, parameter in inspect.signature(base).parameters.items()
    }
