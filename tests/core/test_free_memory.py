from types import SimpleNamespace

import pytest

from gpu_pasr._core import free_memory
from gpu_pasr._core.run import Run

MACHINE = 10_000


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out a process's control groups. Each is its limit, usage, and two kinds of cache."""
    monkeypatch.setattr(free_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=MACHINE))

    def lay_out(version, groups, member="/", root="/"):
        mount = str(tmp_path / "control groups").replace(" ", r"\040")
        system = "cgroup cgroup rw,memory" if version == 1 else "cgroup2 cgroup2 rw"
        (tmp_path / "mountinfo").write_text(
            f"1 0 0:1 / {tmp_path}/cpu rw - cgroup cgroup rw,cpu\n"
            f"2 0 0:2 {root} {mount} rw shared:9 - {system}\n"
        )
        lines = f"5:memory:{member}\n3:cpu:/other\n0::/\n" if version == 1 else f"0::{member}\n"
        (tmp_path / "cgroup").write_text(lines)
        for name, (limit, usage, active, inactive) in groups.items():
            folder = tmp_path / "control groups" / name
            folder.mkdir(parents=True, exist_ok=True)
            if version == 1:
                files = {"limit_in_bytes": limit or 2**63 - 4096, "usage_in_bytes": usage}
                stat = f"active_file 1\ntotal_active_file {active}\ntotal_inactive_file {inactive}"
            else:
                files = {"max": limit or "max", "current": usage}
                stat = f"shmem 70\nactive_file {active}\ninactive_file {inactive}"
            for file, content in (files | {"stat": stat}).items():
                (folder / f"memory.{file}").write_text(f"{content}\n")

    return lay_out


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("groups", "member", "root", "expected"),
    [
        ({"": (1000, 700, 0, 0)}, "/", "/", 300),
        ({"": (1000, 700, 50, 150)}, "/", "/", 500),
        ({"": (1000, 1100, 0, 0)}, "/", "/", 0),
        ({"": (None, 700, 0, 0)}, "/", "/", MACHINE),
        ({"": (50_000, 700, 0, 0)}, "/", "/", MACHINE),
        ({"a": (1000, 900, 0, 0), "a/b": (500, 100, 0, 0)}, "/a/b", "/", 100),
        ({"a": (1000, 200, 0, 0), "a/b": (500, 100, 0, 0)}, "/a/b", "/", 400),
        ({"a": (None, 200, 0, 0), "c": (500, 100, 0, 0)}, "/a", "/", MACHINE),
        ({"": (1000, 700, 0, 0), "b": (200, 50, 0, 0)}, "/docker/1/b", "/docker/1", 150),
        ({"": (1000, 700, 0, 0)}, "/elsewhere", "/docker/1", 300),
    ],
)
def test_the_tightest_group_counts_less_its_use(container, version, groups, member, root, expected):
    container(version, groups, member, root)
    assert free_memory.available_bytes() == expected


def test_each_call_sees_the_present_use(container):
    for usage, memory in ((500, 400), (900, 80)):
        container(2, {"": (1000, usage, 0, 0)})
        assert Run.from_options(1, "auto").memory == memory


def test_a_system_without_control_groups_has_the_machines_memory(container):
    assert free_memory.available_bytes() == MACHINE
