"""The model inside a pipeline or a search."""

from dataclasses import replace
from typing import Any

from sklearn.pipeline import Pipeline

from .arrays import ClusterRobustOLS


def final_model(model: Any) -> Any:
    """A pipeline stands for its last step, and a search for its best model.

    A step that was fitted on bare arrays comes back as a copy, with the pipeline's feature names.
    """
    features = None
    while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        if isinstance(model, Pipeline):
            features = _features_out(model, features)
        model = model[-1] if isinstance(model, Pipeline) else model.best_estimator_
    if features is None or not isinstance(model, ClusterRobustOLS):
        return model
    fitted = model._tested().fitted
    if hasattr(model, "feature_names_in_") or len(features) != model.n_features_in_:
        return model
    named = object.__new__(type(model))
    named.__dict__.update(vars(model))
    fitted = replace(fitted, names=replace(fitted.names, features=features))
    named._model = replace(model._model, fitted=fitted)
    return named


def _features_out(pipeline: Pipeline, features: list[str] | None) -> list[str] | None:
    if len(pipeline) == 1:
        return features
    try:
        return [str(name) for name in pipeline[:-1].get_feature_names_out(features)]
    except AttributeError:  # a step does not know its names
        return None
