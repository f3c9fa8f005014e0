import itertools
from argparse import Namespace

import pytest

from bench import common


@pytest.mark.parametrize(
    ("edited", "is_stale"),
    [
        ("gpu_pasr/_core/tuned.py", True),
        ("kernels/cpu/tree.hpp", True),
        ("bench/paper.py", True),
        ("engine.so", True),
        ("docs/memory.md", False),
        ("gpu_pasr/__pycache__/datasets.pyc", False),
    ],
)
def test_results_are_kept_until_the_code_changes(tmp_path, monkeypatch, edited, is_stale):
    monkeypatch.setattr(common, "ROOT", tmp_path)
    monkeypatch.setattr(common, "RESULTS", tmp_path / "bench" / "results")
    monkeypatch.setattr(common, "_kernels", Namespace(__file__=tmp_path / "engine.so"))
    (tmp_path / "engine.so").touch()
    (tmp_path / edited).parent.mkdir(parents=True, exist_ok=True)
    counter = itertools.count()

    def result(source):
        (tmp_path / edited).write_text(source)
        saved = common.Resumable("example", Namespace(backend="native", quick=True))
        return saved.get(lambda: next(counter))

    assert [result(source) for source in "aaba"] == [0, 0, int(is_stale), 0]
