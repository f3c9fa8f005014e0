"""The constructor arguments that the estimators share, documented once."""

from __future__ import annotations

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARAMETERS = """n_replicates : int or "auto", default="auto"
        How many sets of outcomes are simulated to measure the floor, which is the variance that no
        number of trees removes.
    trees_per_forest : int or "auto", default="auto"
        The trees in each of the two forests that are grown on a set of simulated outcomes.
    rtol : float or "auto", default="auto"
        The relative standard error of the floor at a typical new row. "auto" is 0.1 under
        replicates, and whatever a learned floor achieves. A stated `n_replicates` comes first.
    floor : {"auto", "learned", "replicates"}, default="auto"
        "replicates" measures each row's floor when asked. "learned" models it once, in `fit`, after
        which intervals are quick. "auto" learns it unless the job is small, or another argument
        calls for replicates.
    backend : {"auto", "native", "cuda", "sklearn", "cuml", "xgboost"}, default="auto"
        The library that grows the forests.
    n_jobs : int or None, default=-1
        Threads; -1 is every core.
    memory_limit : int, str or "auto", default="auto"
        Bytes, or a size such as "4GB". "auto" is 80% of the memory available.
    progress : bool or "auto", default="auto"
        Whether to draw progress bars. "auto" draws them for long work in a terminal or notebook.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        One integer gives one answer, whatever the threads, memory or workers, except on cuML.
    keep_forests : bool, default=False
        Whether to store the replicate forests, so that repeated calls are quick. Native and
        cuda only.
    checkpoint : path or None
        A file in which the replicates' progress is kept, so that a killed call can resume.
    client : dask.distributed.Client or None
        A cluster to spread the trees over."""

_ATTRIBUTES = """backend_ : str
    backend_reason_ : str
        Why that backend was chosen, and which parts "cuda" left to the CPU.
    floor_ : {"learned", "replicates"}
    floor_reason_ : str
    n_replicates_, trees_per_forest_ : int
        With a learned floor, only joint inference and diagnostics grow these.
    oob_score_ : float
        The score on the training rows, each predicted by trees that did not see it.
    fit_warnings_ : tuple of str
        What `fit` warned of.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Present if X had column names."""


def document_shared_options(estimator: _Class) -> _Class:
    """Fill in ``{shared_parameters}`` and ``{shared_attributes}`` in a class's docstring."""
    if (text := estimator.__doc__) is not None:
        # From Python 3.13, docstrings lose their indentation when they are compiled.
        indent = "\n    " if "\n    Parameters" in text else "\n"
        for name, section in (("parameters", _PARAMETERS), ("attributes", _ATTRIBUTES)):
            text = text.replace(f"{{shared_{name}}}", section.replace("\n    ", indent))
        estimator.__doc__ = text
    return estimator
