import dataclasses
import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted, column_or_1d

from gpu_pasr._core.warnings import PASRWarning
from gpu_pasr._tables.encoder import TableEncoder, row_index

pytestmark = pytest.mark.filterwarnings("error")

NAN, DAY = np.nan, 86400
CELLS_AND_CODES = {
    "float": ([1.5, None, -2.0], [1.5, NAN, -2]),
    "integer": ([3, None, 1], [3, NAN, 1]),
    "boolean": ([True, None, False], [1, NAN, 0]),
    "text": (["pear", None, "apple"], [1, NAN, 0]),
    "blank text": (["pear", " ", "apple"], [1, NAN, 0]),
    "numbers as text": (["10", None, "0.30000000000000004"], [10, NAN, 0.1 + 0.2]),
    "decimal": ([Decimal("1.25"), None, Decimal("3.50")], [1.25, NAN, 3.5]),
    "date": ([dt.date(2024, 3, 1), None, dt.date(2024, 2, 28)], [2 * DAY, NAN, 0]),
    "dates as text": (["2024-03-01", None, "2024-02-28 00:00"], [2 * DAY, NAN, 0]),
    "moment": ([dt.datetime(2024, 1, 1, 0, 1, 0, 500000), None, dt.datetime(2024, 1, 1)],
               [60.5, NAN, 0]),
    "duration": ([dt.timedelta(days=1), None, dt.timedelta(seconds=-1.5)], [DAY, NAN, -1.5]),
    "time of day": ([dt.time(1, 30), None, dt.time(0)], [5400, NAN, 0]),
    "empty": ([None, None, None], [NAN, NAN, NAN]),
}  # fmt: skip
CONTAINERS = {
    "pandas": pd.DataFrame,
    "objects": lambda data: pd.DataFrame(data, dtype=object),
    "nullable": lambda data: pd.DataFrame(data).convert_dtypes(),
    "arrow-backed": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "list": lambda data: [list(row) for row in zip(*data.values(), strict=True)],
}


def encode(train, query=None):
    return TableEncoder.fit(train).transform(train if query is None else query)


def encode_one(train, query=None):
    return encode(*(pd.DataFrame({"x": c}) for c in (train, query) if c is not None))[:, 0]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", CELLS_AND_CODES)
def test_every_kind_of_cell_in_every_container(kind, container):
    cells, codes = CELLS_AND_CODES[kind]
    table = CONTAINERS[container]({"x": cells, "other": [1, 2, 3]})
    encoded = encode(table)
    assert encoded.dtype == np.float64
    assert_array_equal(encoded, np.column_stack([codes, [1, 2, 3]]))


@pytest.mark.parametrize("kind", CELLS_AND_CODES)
def test_a_row_alone_is_coded_as_in_its_table(kind):
    cells, codes = CELLS_AND_CODES[kind]
    encoder = TableEncoder.fit(pd.DataFrame({"x": cells}))
    for cell, code in zip(cells, codes, strict=True):
        assert_array_equal(encoder.transform(pl.DataFrame({"x": [cell]})), [[code]])
        assert_array_equal(encoder.encode_column(0, [cell]), [code])


def test_the_encoder_is_plain_data():
    encoder = TableEncoder.fit(pd.DataFrame({k: v[0] for k, v in CELLS_AND_CODES.items()}))
    stored = json.loads(json.dumps(dataclasses.asdict(encoder)))
    assert stored["feature_names"] == list(CELLS_AND_CODES)
    assert stored["columns"][3]["levels"] == ["apple", "pear"]


def test_a_float_array_is_not_copied():
    X = np.array([[1.0, NAN], [2.0, 3.0]])
    assert encode(X) is X


def test_unusual_arrays():
    assert_array_equal(encode(np.ma.array([[1, 2]], mask=[[0, 1]])), [[1, NAN]])
    assert_array_equal(encode(np.array([["b", "2"], ["a", "10"]])), [[1, 2], [0, 10]])
    assert_array_equal(encode(np.array([["2024-01-02"], ["2024-01-01"]], "M8[D]")), [[DAY], [0]])
    assert_array_equal(encode([["b", NAN], [NAN, 1.5]]), [[0, NAN], [NAN, 1.5]])
    records = np.array([(1, "b"), (2, "a")], dtype=[("n", int), ("s", "U1")])
    assert_array_equal(encode(records), [[1, 1], [2, 0]])
    assert_array_equal(encode(pl.DataFrame({"x": [7]}, schema={"x": pl.Int128})), [[7]])
    assert_array_equal(encode_one(pd.period_range("2024-01", periods=2, freq="M")), [0, 31 * DAY])


def test_ordered_categories_keep_their_order_and_others_are_sorted():
    cells, order = ["high", "low", None], ["low", "mid", "high"]
    assert_array_equal(encode_one(pd.Categorical(cells, order, ordered=True)), [2, 0, NAN])
    assert_array_equal(encode_one(pd.Categorical(cells, order)), [0, 1, NAN])
    for dtype, codes in ((pl.Enum(order), [2, 0, NAN]), (pl.Categorical, [0, 1, NAN])):
        assert_array_equal(encode(pl.DataFrame({"x": cells}, schema={"x": dtype}))[:, 0], codes)


def test_categories_match_by_value_and_not_by_code():
    assert_array_equal(encode_one(["a", "b"], pd.Categorical(["b", "a"], ["b", "z", "a"])), [1, 0])
    assert_array_equal(encode_one(pd.Categorical([10, 2]), [2.0, NAN, 10.0]), [0, NAN, 1])


def test_an_unseen_category_is_missing_and_named():
    with pytest.warns(PASRWarning, match=r"Column 'x'.*treated as missing: 'plum'"):
        assert_array_equal(encode_one(["apple", "pear"], ["plum", "pear"]), [NAN, 1])


def test_one_instant_has_one_code_in_any_zone_and_unit():
    train = pd.Series(pd.to_datetime(["2024-01-01 00:00:00.0", "2024-07-01 12:00:00.1"], utc=True))
    for unit in ("ms", "us", "ns"):
        query = train.dt.tz_convert("Asia/Tokyo").dt.as_unit(unit)
        assert_array_equal(encode_one(train, query), [0, 182.5 * DAY + 0.1])
    assert_array_equal(
        encode_one(train, ["2024-01-01T02:00+01:00", "2024-01-01T00:00Z"]), [3600, 0]
    )
    with pytest.raises(ValueError, match="had a time zone in training but have none"):
        encode_one(train, train.dt.tz_localize(None))


def test_columns_match_by_name():
    train = pd.DataFrame({"a": [1, 2], "b": ["u", "v"]})
    query = pl.DataFrame({"extra": [[1], [2]], "b": ["v", "u"], "a": [5, 6]})
    assert_array_equal(encode(train, query), [[5, 1], [6, 0]])
    with pytest.raises(ValueError, match=r"lacks columns.*: 'b'"):
        encode(train, train[["a"]])
    with pytest.raises(ValueError, match="duplicate column names: 'a'"):
        encode(train, train[["a", "b", "a"]])


@pytest.mark.parametrize(
    "labels", [[2019, 2020], [1, 2], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), [0.5, 1.5]]
)
def test_labels_of_any_type_are_names(labels):
    frame = pd.DataFrame([[1.0, 2.0]], columns=labels)
    assert_array_equal(encode(frame, frame.iloc[:, ::-1]), [[1, 2]])
    with pytest.raises(ValueError, match="lacks columns"):
        encode(frame, frame.set_axis([7, 8], axis=1))


def test_names_on_one_side_only_match_by_position_with_a_warning():
    frame = pd.DataFrame({"a": [1.0], "b": [2.0]})
    for train, query in ((frame, frame.to_numpy()), (frame.to_numpy(), frame)):
        with pytest.warns(PASRWarning, match="matched by position"):
            assert_array_equal(encode(train, query), [[1, 2]])


@pytest.mark.parametrize(
    "cells",
    [
        [1.5, "oops", 3],
        ["1.5", "oops", "3"],
        ["1", "oops", "2", "oops", "oops"],
        ["2024-01-01", "oops", "2024-01-02"],
    ],
)
def test_a_stray_word_is_an_error_unless_the_column_is_declared_categorical(cells):
    with pytest.raises(ValueError, match=r"Column 'x'.*row 1.*'oops'.*categorical"):
        encode_one(cells)
    assert set(encode_one(pd.Categorical(cells))) == {0, 1, 2}


@pytest.mark.parametrize(
    ("train", "query", "message"),
    [
        ([1.0], ["one"], "should hold numbers.*'one'"),
        ([1.0], [dt.date(2024, 1, 1)], "number values in training but holds date"),
        ([dt.date(2024, 1, 1)], [20240101], "date values in training but holds number"),
        ([dt.date(2024, 1, 1)], ["01/02/2024"], "should hold dates"),
        ([dt.date(2024, 1, 1)], ["2024-02-30"], "should hold dates.*2024-02-30"),
        ([dt.timedelta(1)], ["1"], "duration values in training but holds text"),
    ],
)
def test_a_query_column_of_another_kind_is_refused(train, query, message):
    with pytest.raises(ValueError, match=message):
        encode_one(train, query)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        ([[1.0, np.inf]], ValueError, "Column 1 of X contains infinity in row 0"),
        (pd.DataFrame({"x": [0, -np.inf]}), ValueError, "'x' of X contains infinity in row 1"),
        (pd.DataFrame({"x": [1j]}), ValueError, "Complex"),
        (pd.DataFrame({"x": [[1], [2]]}), TypeError, "'x' holds list"),
        (pd.DataFrame({"x": []}), ValueError, "at least one row"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), ValueError, "duplicate"),
        (pd.Series([1.0, 2.0]), ValueError, "Reshape"),
        (pl.Series([1.0, 2.0]), ValueError, "Reshape"),
        (pl.LazyFrame({"x": [1]}), TypeError, "collect"),
        (np.zeros((2, 2, 2)), ValueError, "dim 3"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        ("data.csv", ValueError, "got str"),
        (None, ValueError, "got NoneType"),
    ],
)
def test_bad_tables_are_refused(X, error, message):
    with pytest.raises(error, match=message):
        encode(X)


def test_row_index():
    assert list(row_index(pd.DataFrame({"x": [1, 2]}, index=["p", "q"]))) == ["p", "q"]
    assert row_index([[1]]) is None


class EncodedTree(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.encoder_ = TableEncoder.fit(X, "EncodedTree")
        self.n_features_in_ = self.encoder_.n_features
        y = y if y is None else column_or_1d(y, warn=True)
        self.tree_ = DecisionTreeRegressor(random_state=0).fit(self.encoder_.transform(X), y)
        return self

    def predict(self, X):
        check_is_fitted(self)
        return self.tree_.predict(self.encoder_.transform(X, "EncodedTree"))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def test_the_encoder_is_enough_validation_for_scikit_learn():
    results = check_estimator(EncodedTree(), on_fail=None, on_skip=None)
    assert [r["check_name"] for r in results if r["status"] == "failed"] == []
