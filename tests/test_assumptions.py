"""What the package assumes of other libraries beyond their public interfaces."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.transforms import TRANSFORMS
from sklearn import config_context
from sklearn.linear_model import LinearRegression

VALUES = np.arange(8.0)


def test_formulaic_keeps_the_state_of_a_transform_in_its_argument():
    centre = TRANSFORMS["center"]
    state = {}
    centre(VALUES, _state=state)
    assert centre.__is_stateful_transform__
    assert centre(VALUES[:1], _state=state) == -3.5


def test_formulaic_marks_and_wraps_what_it_makes():
    columns = TRANSFORMS["poly"](VALUES, degree=2, _state={})
    assert hasattr(columns, "__formulaic_metadata__")
    assert type(columns.__wrapped__) is np.ndarray
    assert type(model_matrix("x", pd.DataFrame({"x": VALUES})).__wrapped__) is pd.DataFrame


def test_scikit_learn_keeps_a_request_in_one_attribute():
    with config_context(enable_metadata_routing=True):
        model = LinearRegression().set_fit_request(sample_weight=True)
    assert vars(model).keys() - vars(LinearRegression()).keys() == {"_metadata_request"}


def test_dask_describes_a_frame_by_an_empty_one():
    frame = pd.DataFrame({"x": VALUES})
    pd.testing.assert_frame_equal(dd.from_pandas(frame, 2)._meta, frame[:0], check_index_type=False)
