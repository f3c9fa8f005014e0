import numpy as np
import pytest

from bench.groups import DEPENDENT, INDEPENDENT, look_for_repeats
from gpu_pasr import ForestDesign, PASRRegressor, PASRWarning


@pytest.mark.parametrize("name", DEPENDENT | INDEPENDENT)
def test_only_dependent_rows_are_warned_of(name):
    assert look_for_repeats(name, 600, 0)[0] == (name in DEPENDENT)


@pytest.mark.filterwarnings("error")
def test_fit_warns_unless_it_is_given_groups_or_the_residuals_disagree(sites):
    model = PASRRegressor(ForestDesign(5), method="paper", n_replicates=2, trees_per_forest=1)
    model.set_params(random_state=0, n_jobs=1)
    with pytest.warns(PASRWarning, match="Pass groups=") as caught:
        model.fit(sites.X, sites.y)
    first, second = (
        int(word) for word in str(caught[0].message).replace(",", "").split() if word.isdigit()
    )
    assert sites.groups[first] == sites.groups[second]
    model.fit(sites.X, sites.y, groups=range(len(sites.y)))
    model.fit(sites.X, np.random.default_rng(0).normal(size=len(sites.y)))
