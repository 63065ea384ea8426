"""How the estimator goes into a pickle and comes back."""

from typing import Any

from sklearn import config_context

from . import storage
from .migrations import migrate

_ROUTED = ("fit", "predict", "score")


class Pickling:
    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "format": storage.FORMAT}
        if "_fitted" in state:
            state["_fitted"] = storage.dump(state["_fitted"])
        # set_fit_request leaves an object of a private scikit-learn class.
        if state.pop("_metadata_request", None) is not None:
            routing = self.get_metadata_routing()  # type: ignore[attr-defined]
            state["requests"] = {name: dict(getattr(routing, name).requests) for name in _ROUTED}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate(state, vars(type(self)()))
        if "_fitted" in state:
            state["_fitted"] = storage.load(state["_fitted"])
        requests = state.pop("requests", {})
        self.__dict__.update(state)
        with config_context(enable_metadata_routing=True):
            for name, aliases in requests.items():
                getattr(self, f"set_{name}_request")(**aliases)
