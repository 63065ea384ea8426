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
    # The step's own names still select its coefficients, as terms of one column.
    terms = {name: [j] for j, name in enumerate(fitted.names.features) if name not in features}
    fitted = replace(fitted, names=replace(fitted.names, features=features, terms=terms))
    named._model = replace(model._model, fitted=fitted)
    return named


def _features_out(pipeline: Pipeline, features: list[str] | None) -> list[str] | None:
    steps = [step for step in pipeline.steps[:-1] if step[1] not in (None, "passthrough")]
    if not steps:
        return features
    try:
        return [str(name) for name in Pipeline(steps).get_feature_names_out(features)]
    except AttributeError:  # a step does not know its names
        return None
