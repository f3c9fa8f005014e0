"""Every kind of estimator gives one answer, with or without a cluster."""

import pytest
from numpy.testing import assert_array_equal

from tests.inference.kinds import KINDS, fitted, unfitted
from tests.marks import first_is_quick


@pytest.mark.parametrize("kind", first_is_quick(KINDS[::-1]))
def test_dask_gives_the_same_answer(kind):
    distributed = pytest.importorskip("distributed")
    model, training, (new, *_) = fitted(kind)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.Client(n_workers=1, processes=False, set_as_default=False, **local) as client:
        found = unfitted(kind, client=client).fit(*training).predict_uncertainty(new[:5])
    assert_array_equal(found.to_frame(), model.predict_uncertainty(new[:5]).to_frame())
