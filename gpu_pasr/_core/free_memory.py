"""The memory that this process can still take. A container's limit is not in the machine's."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# By cgroup version's file system: the limit's file, the usage's file, and the prefix of the
# statistics that count descendants too.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_NO_LIMIT = 2**62  # version 1 writes "none" as a number near 2**63


def available_bytes() -> int:
    """The least that the machine, or any control group around this process, has left."""
    rooms = [_room(*group) for group in _groups(_PROCESS)]
    return int(min([psutil.virtual_memory().available, *rooms]))


@functools.cache
def _groups(process: Path) -> list[tuple[Path, str]]:
    """The folder and file system of the process's memory group, and of each one above it."""
    try:
        memberships = (process / "cgroup").read_text(errors="replace")
        mounts = (process / "mountinfo").read_text(errors="replace")
    except OSError:
        return []
    paths = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for controllers, path in re.findall(r"^\d+:(.*?):(.*)$", memberships, re.MULTILINE)
        if not controllers or "memory" in controllers.split(",")
    }
    groups = []
    mount = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, folder, system, options in re.findall(mount, mounts, re.MULTILINE):
        if system in paths and (system == "cgroup2" or "memory" in options.split(",")):
            # A container sees its own group at the mount point, whatever the host calls it.
            path, root = paths[system], _unescape(root)
            below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            groups += [(Path(_unescape(folder), part), system) for part in (below, *below.parents)]
    return groups


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _room(folder: Path, system: str) -> float:
    limit_file, usage_file, prefix = _FILES[system]
    limit, in_use = math.inf, 0
    # A file that is missing, or says "max", leaves the figures as they stand.
    with contextlib.suppress(OSError, ValueError):
        limit = int((folder / limit_file).read_text())
        if limit < _NO_LIMIT:
            in_use = int((folder / usage_file).read_text())
            # The kernel drops cached files before it refuses memory.
            cache = rf"^{prefix}(?:in)?active_file (\d+)$"
            statistics = (folder / "memory.stat").read_text()
            in_use -= sum(map(int, re.findall(cache, statistics, re.MULTILINE)))
    return max(0, limit - max(0, in_use))
