# ruff: noqa: F811 (imported fixtures)
import re
import sys

import pytest

from gpu_pasr.cli import doctor, main, selftest
from tests.gpu.fixtures import pretend_gpu  # noqa: F401
from tests.gpu.kernel_suite import break_kernel


def results(report):
    return dict(re.findall(r"^  (\S.*?)  +(ok|FAILED): .* \(\d+\.\d\d s\)$", report, re.MULTILINE))


def test_absent_backends_are_explained_and_are_no_failure(pretend_gpu, monkeypatch, capsys):
    pretend_gpu.count = 0
    monkeypatch.setitem(sys.modules, "xgboost", None)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert results(report) == {"native floor": "ok", "sklearn floor": "ok"}
    assert re.search(r"cuml +unavailable\. No CUDA device", report)
    assert re.search(r"xgboost +unavailable.*gpu-pasr\[xgboost\]", report)
    assert re.search(r"scikit-learn +\d+\.\d+", report)
    assert re.search(r"cuda +unavailable\. No CUDA device", report)
    assert "Nothing ran on a GPU" in report


@pytest.mark.slow
def test_a_device_is_checked_and_a_wrong_kernel_is_found(pretend_gpu, monkeypatch, capsys):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(selftest, "RACE_SHAPE", (100, 3))
    break_kernel(monkeypatch, "pair_moments", "ab += product;", "ab += 2 * product;")
    assert doctor.run_doctor() == 1
    report = capsys.readouterr().out
    found = results(report)
    assert len(found) == 11
    assert [name for name in found if found[name] != "ok"] == ["kernel pair_moments", "cuml floor"]
    assert re.search(r"cuda trees +ok: the CPU's bits for small .* large ", report)
    assert re.search(r"cuda speed +ok: [\d,]+ trees a second on the GPU and [\d,]+ on", report)
    assert "Emulator" in report
    assert "one tree at a time" in report
