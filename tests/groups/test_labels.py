"""Reading `groups`, and getting them to where they are needed."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gpu_pasr import ForestDesign, PASRCausal, PASRRegressor, PASRWarning
from gpu_pasr._core.groups import check_groups, hold_out, read_groups
from gpu_pasr._intake.intake import take_in

BUDGET = {"n_replicates": 4, "trees_per_forest": 2, "n_jobs": 1, "random_state": 0}
TEXT = ["b", "a", "b", "c"]


@pytest.mark.parametrize(
    "labels",
    [
        TEXT,
        pd.Series(TEXT, index=[3, 2, 1, 0], dtype="category"),
        pd.DataFrame({"site": TEXT}),
        np.array([7.5, -1, 7.5, 0]),
        [1, "1", 1, (1, 2)],
        np.array([2**62 + 1, 2**62, 2**62 + 1, 0]),
        pd.to_datetime(["2020-02-01", "2020-01-01", "2020-02-01", "2021-01-01"]),
    ],
)
def test_any_labels_give_the_same_codes(labels):
    assert read_groups(labels).tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", np.nan] * 5, "missing in 5 rows, first at row 1"),
        (pd.array([1, None] * 5, dtype="Int64"), "missing in 5 rows"),
        (np.ma.masked_equal(np.arange(10), 3), "first at row 3"),
        ("site", "one label for each row"),
        (np.zeros((10, 2)), "ngroup"),
        ([{}] * 10, "must hold labels"),
        (range(9), "10 rows, but groups has 9"),
        ([0, 1] * 5, "2 distinct labels"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        check_groups(read_groups(labels), 10)


@pytest.mark.parametrize(
    ("sizes", "message"), [([10] * 8, "only 8 groups"), ([100] + [2] * 50, "100 of 200 rows")]
)
def test_too_little_evidence_is_warned_of(sizes, message):
    with pytest.warns(PASRWarning, match=message):
        check_groups(np.repeat(np.arange(len(sizes)), sizes), sum(sizes))


def test_groups_of_one_row_are_no_groups():
    assert check_groups(read_groups(list("abc")), 3) is None


def test_each_arm_needs_several_groups(sites):
    with pytest.raises(ValueError, match="treated rows are in 2 of the groups"):
        PASRCausal(**BUDGET).fit(sites.X, sites.y, np.isin(sites.groups, (3, 4)), sites.groups)


def test_folds_hold_out_whole_groups(sites):
    groups, seen = sites.groups, []
    for fold in range(2):
        held, kept = hold_out(1, len(groups), groups, 0.2, 15, fold)
        assert len(held) == 15
        assert len(set(groups[held])) == 12
        assert kept.tolist() == np.flatnonzero(~np.isin(groups, groups[held])).tolist()
        seen.append(set(groups[held]))
    assert not seen[0] & seen[1]


def test_routed_groups_arrive_unasked(sites):
    model = make_pipeline(StandardScaler(), PASRRegressor(ForestDesign(10), **BUDGET))
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            model,
            sites.X,
            sites.y,
            cv=GroupKFold(2),
            params={"groups": sites.groups},
            return_estimator=True,
        )
    counts = [one[-1]._fitted.backend.problem.groups.max() + 1 for one in found["estimator"]]
    assert sum(counts) == 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(("cv", "best"), [(GroupKFold(2), 30), (KFold(2), 1), (2, 1)])
def test_a_search_gets_groups_if_its_splitter_takes_them(sites, routing, cv, best):
    forest = RandomForestRegressor(5, random_state=0)
    search = GridSearchCV(forest, {"min_samples_leaf": [1, 30]}, cv=cv)
    with config_context(enable_metadata_routing=routing):
        found = take_in(search, sites.X, sites.y, None, prefit=False, owner="", groups=sites.groups)
    assert found.forest.min_samples_leaf == best
