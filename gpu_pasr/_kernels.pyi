import enum
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

MAX_ROWS: int
MAX_FEATURES: int
MAX_CLASSES: int
DELEGATE_ROW_BITS: int

def has_avx2() -> bool: ...
def has_avx512() -> bool: ...
def derive(key: int, counter: int) -> int:
    """Value number `counter` of the stream `key`, which is also the key of a substream."""

def draw_normal(keys: NDArray[np.uint64], n_rows: int, run: Run) -> NDArray[np.float64]:
    """Standard normal draws of shape (len(keys), n_rows)."""

def draw_uniform(keys: NDArray[np.uint64], n_rows: int, run: Run) -> NDArray[np.float64]:
    """Draws on (0, 1) of shape (len(keys), n_rows)."""

class SplitKind(enum.Enum):
    mean = ...
    gini = ...
    log_rank = ...
    ratio = ...

class LeafKind(enum.Enum):
    mean = ...
    class_shares = ...
    survival = ...
    ratio = ...
    rows = ...
    values = ...

class SearchStrategy(enum.Enum):
    fastest = ...
    all_pairs = ...
    buckets = ...
    masked_sums = ...

class VectorPath(enum.Enum):
    fastest = ...
    baseline = ...
    avx2 = ...
    avx512 = ...

class Procedure:
    """See kernels/cpu/procedure.hpp."""

    split_kind: SplitKind
    leaf_kind: LeafKind
    n_classes: int
    times: NDArray[np.float64]
    n_delegates: int
    groups: NDArray[np.uint32]
    n_group_draws: int
    n_samples: int
    bootstrap: bool
    pool: NDArray[np.uint32]
    draw_weights: NDArray[np.float64]
    row_weights: NDArray[np.float64]
    honesty_fraction: float
    max_features: int
    min_samples_split: int
    min_samples_leaf: int
    max_depth: int
    random_splits: bool
    ranger_rules: bool
    split_stream: int
    strategy: SearchStrategy
    vector_path: VectorPath
    wide_links: bool

class Run:
    """A call's threads, and a callback that is given the number of trees finished so far."""

    on_progress: Callable[[int], object] | None
    def __init__(
        self, n_threads: int, on_progress: Callable[[int], object] | None = None
    ) -> None: ...

class RankedMatrix:
    """X of shape (n, p), ranked. It takes at most 12 bytes a cell, and 256 more a row."""

    def __init__(self, X: NDArray[np.float64], run: Run) -> None: ...
    def export(self) -> tuple[NDArray[np.uint8], NDArray[np.float64], bool]:
        """For a device: a ColumnRecord's bytes for each feature, their words, and if any is NaN."""

class Engine:
    def __init__(self, matrix: RankedMatrix, procedure: Procedure) -> None: ...

class Forests:
    """Forests that are grown whenever they are needed, unless they have been stored.

    `outcomes` has shape (k, columns, n) and `keys` has shape (k, j): j forests on each outcome.
    """

    def __init__(
        self, engine: Engine, outcomes: NDArray[np.float64], keys: NDArray[np.uint64], n_trees: int
    ) -> None: ...
    def check(
        self,
        queries: NDArray[np.float64],
        training_rows: NDArray[np.int32] | None,
        delegates: NDArray[np.uint32] | None,
    ) -> None:
        """Raise the ValueError that `tree_moments` would, if any."""

    def take_trees_from(
        self, waves: Callable[[int, int, int], Iterable[Sequence[NDArray[np.uint8]]]]
    ) -> None:
        """Have `store` and `grow_part` get their trees from `waves(first, count, n_threads)`.

        A wave is the members and the splits of the next trees, each (trees, places, bytes), as
        kernels/common/device_records.hpp lays them out.
        """

    def store(self, max_bytes: int, run: Run) -> bool:
        """Grow and keep the trees if they fit in `max_bytes`, and say whether they did."""

    def grow_part(self, first: int, count: int, run: Run) -> NDArray[np.uint8]:
        """Trees `first` to `first + count - 1`, numbered forest by forest, as bytes. None is kept.

        A part is about as large as its trees are when stored.
        """

    def take_part(self, part: NDArray[np.uint8], run: Run) -> bool:
        """Keep a copy of a part's trees, and say whether all the trees are now stored.

        Parts may come in any order, and may overlap. One that is damaged, or was grown by forests
        with other arguments, raises ValueError and changes nothing.
        """

    @property
    def n_bytes(self) -> int: ...
    def tree_moments(
        self,
        queries: NDArray[np.float64],
        training_rows: NDArray[np.int32] | None,
        run: Run,
        delegates: NDArray[np.uint32] | None = None,
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int32], int]:
        """Predict at `queries`, of shape (p, m); out of bag if `training_rows`, (m,), is given.

        Returns the trees' mean and variance, (k * j, m, width); the number of trees that answered,
        (k * j, m); and the row-feature pairs that split searches examined. `delegates`, of
        shape (k * j * n_trees, m, n_delegates), is filled with those of each query's leaves.
        """

    def quantiles(
        self,
        queries: NDArray[np.float64],
        training_rows: NDArray[np.int32] | None,
        levels: Sequence[float],
        run: Run,
        delegates: NDArray[np.uint32] | None = None,
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Pooled quantiles and their linearised between-tree variance, (k * j, m, len(levels)).

        Needs `LeafKind.values`. One forest's leaves at every query are held at once.
        """

    def weights(
        self, queries: NDArray[np.float64], training_rows: NDArray[np.int32] | None, run: Run
    ) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """The forests' weights, as (data, indices, indptr) of a CSR matrix of shape (k * j * m, n).

        Needs `LeafKind.rows`.
        """

def describe_neighbourhoods(
    delegates: NDArray[np.uint32],
    trees_per_outcome: int,
    first_left_out: int,
    end_left_out: int,
    laws: NDArray[np.float32],
    run: Run,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The statistics of kernels/cpu/neighbourhoods.hpp, as (4, m) and (4, width, m).

    `delegates` has shape (n_trees, m, n_delegates). `laws`, (n, width, 2), holds each training
    row's mean and variance. The trees on a range of outcomes are left out.
    """

def boost(
    engines: Sequence[Engine],
    rows: NDArray[np.float64],
    targets: NDArray[np.float64],
    scores: NDArray[np.float64],
    keys: NDArray[np.uint64],
    logistic: bool,
    learning_rate: float,
    ridge: float,
    first_round: int,
    n_rounds: int,
    run: Run,
) -> tuple[NDArray[np.float64], NDArray[np.uint32], NDArray[np.float64], NDArray[np.float64]]:
    """Boost each of k targets, (k, n), on each of f engines' pools; `rows` is X as (p, n).

    `scores` is (k, f, n) and `keys` is (k, f). Returns the new scores, then the trees' codes,
    thresholds and values, (k, f, n_rounds, nodes), as kernels/cpu/boosting.hpp lays them out.
    """

def sum_trees(
    codes: NDArray[np.uint32],
    thresholds: NDArray[np.float64],
    values: NDArray[np.float64],
    queries: NDArray[np.float64],
    run: Run,
    path: VectorPath = ...,
) -> NDArray[np.float64]:
    """The sum, (m,), of trees given as (n_trees, nodes) arrays, at `queries` of shape (p, m)."""
