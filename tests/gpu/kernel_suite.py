"""What the kernels must compute. A subclass says where they run."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr._core.moments import PairMoments, pool_trees
from gpu_pasr._core.run import Run
from gpu_pasr._gpu import launch
from gpu_pasr._gpu.kernels import DeviceLaw, pair_moments, to_device, tree_moments
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw

# The key's top bit is set, and the last replicates' numbers do not fit 32 bits.
KEY = 2**64 - 3
DRAWS = [(1, range(1)), (127, range(3, 6)), (129, range(2**40, 2**40 + 5))]


class KernelSuite:
    @pytest.fixture(autouse=True)
    def few_blocks(self, monkeypatch):
        """Makes the larger cases stride over their grid."""
        monkeypatch.setattr(launch, "MOST_BLOCKS", 2)

    @pytest.mark.parametrize(("n_rows", "replicates"), DRAWS)
    def test_gaussian_draws_are_the_hosts(self, n_rows, replicates):
        law = GaussianLaw(*np.random.default_rng(0).random((2, n_rows)))
        found = DeviceLaw(law).draw(KEY, replicates, Run()).get()
        assert_allclose(found, law.draw(KEY, replicates, Run()), rtol=0, atol=1e-12)

    @pytest.mark.parametrize(("n_rows", "replicates"), DRAWS)
    @pytest.mark.parametrize("width", [1, 5])
    def test_class_draws_are_the_hosts(self, n_rows, replicates, width):
        law = CategoricalLaw(np.random.default_rng(0).dirichlet(np.ones(5), n_rows)[:, :width])
        found = DeviceLaw(law).draw(KEY, replicates, Run()).get()
        assert_array_equal(found, law.draw(KEY, replicates, Run()))

    @pytest.mark.parametrize("shape", [(1, 1), (3, 2), (5, 31), (9, 33), (7, 3, 257)])
    @pytest.mark.parametrize("centre", [0, 1e9])
    def test_tree_moments(self, shape, centre):
        values = centre + np.random.default_rng(0).normal(size=shape)
        mean, variance = tree_moments(to_device(values)).get()
        assert_allclose(mean, values.mean(axis=-1), rtol=1e-14, atol=1e-14)
        expected = (values - centre).var(axis=-1, ddof=1) if shape[-1] > 1 else 0
        assert_allclose(variance, expected, rtol=1e-12)

    @pytest.mark.parametrize("size", [(1, 1, 1), (2, 31, 1), (3, 33, 1), (5, 43, 3), (1001, 2, 1)])
    @pytest.mark.parametrize(("centre", "pooled_trees"), [(0, 1), (1e9, 0), (1e9, 7)])
    def test_pair_moments(self, size, centre, pooled_trees):
        generator, shape = np.random.default_rng(0), (size[0], 2, *size[1:])
        means, variances = centre + generator.normal(size=shape), generator.random(shape)
        signs = generator.choice([-1.0, 1.0], size[0])
        found = pair_moments(to_device(means), to_device(variances), signs, pooled_trees)
        pairs = means - centre
        pairs = pool_trees(pairs, variances, pooled_trees, signs) if pooled_trees else pairs
        expected = PairMoments.from_pairs(pairs, variances)
        assert found.count == expected.count
        assert_allclose(found.mean_a, centre + expected.mean_a, rtol=1e-15, atol=1e-13)
        assert_allclose(found.mean_b, centre + expected.mean_b, rtol=1e-15, atol=1e-13)
        sums = (dataclasses.astuple(moments)[3:] for moments in (found, expected))
        assert_allclose(*sums, rtol=1e-11, atol=1e-11)

    def test_the_floor_at_a_large_mean_matches_exact_arithmetic(self):
        means = 1e9 + np.random.default_rng(0).normal(size=(9, 2, 1, 1))
        a, b = ([Fraction(value) for value in side] for side in means[:, :, 0, 0].T)
        exact = (sum(x * y for x, y in zip(a, b, strict=True)) - sum(a) * sum(b) / 9) / 8
        found = pair_moments(to_device(means), to_device(0 * means), np.ones(9), 0)
        assert_allclose(found.floor, float(exact), rtol=1e-13)


def break_kernel(monkeypatch, name, old, new):
    """Replace the first `old` in the file that has a kernel, to see that a check notices."""
    source = launch.kernels()[name].source
    assert old in source
    for kernel in list(launch.kernels().values()):
        if kernel.source == source:
            broken = dataclasses.replace(kernel, source=source.replace(old, new, 1))
            monkeypatch.setitem(launch.kernels(), kernel.name, broken)
