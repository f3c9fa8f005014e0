"""What the benchmarks share: their arguments, their saved results and their tables."""

from __future__ import annotations

import argparse
import hashlib
import json
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib

from gpu_pasr import PASRWarning, _kernels
from gpu_pasr._core.files import atomic_write

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "bench" / "results"
IMAGES = ROOT / "docs" / "images"
_SOURCES = ("gpu_pasr/**/*.py", "kernels/**/*.*", "bench/*.py", "bench/*.csv", "pyproject.toml")


def make_parser(description: str | None, any_backend: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smaller, noisier run")
    parser.set_defaults(backend="native")
    if any_backend:
        parser.add_argument("--backend", help="the backend to measure")
    # Small budgets clip a few floors, and say so on every call.
    warnings.filterwarnings("ignore", category=PASRWarning)
    return parser


def source_digest() -> str:
    """Names all that can move a result, committed or not. The engine may lag behind its source."""
    files = sorted(path for pattern in _SOURCES for path in ROOT.glob(pattern) if path.is_file())
    contents = [(path.relative_to(ROOT).as_posix(), path.read_bytes()) for path in files]
    engine = Path(_kernels.__file__).read_bytes()
    libraries = [metadata.version(name) for name in ("numpy", "scipy", "scikit-learn")]
    return hashlib.sha256(repr((contents, libraries)).encode() + engine).hexdigest()[:12]


class Resumable:
    """Results that are kept in bench/results as they arrive, apart for each version of the code."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.folder = RESULTS / f"{name}-{args.backend}{'-quick' * args.quick}" / source_digest()
        self.folder.mkdir(parents=True, exist_ok=True)

    def get(self, compute: Callable[..., Any], *cell: Any) -> Any:
        """Return ``compute(*cell)``, which must be JSON data, computing it only once."""
        path = self.folder / (re.sub(r"[^\w.]+", "_", f"{compute.__name__} {cell}") + ".json")
        if not path.exists():
            result = compute(*cell)
            with atomic_write(path) as file:
                file.write(json.dumps(result, allow_nan=False).encode())
        return json.loads(path.read_text())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(label: str, value: str, target: str, is_met: Any) -> None:
    print(f"- {label}: {value} (target {target}: {'met' if is_met else 'MISSED'})", flush=True)


def require(holds: Any, message: str) -> None:
    """Stop if an answer is wrong, before its time is reported. A NaN comparison fails too."""
    if not holds:
        raise SystemExit(f"Wrong answer: {message}")


def timed(work: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*args)
    return time.perf_counter() - start, result


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    name = model[1] if model else platform.machine()
    return f"{name}, {joblib.cpu_count()} cores, Python {platform.python_version()}"
