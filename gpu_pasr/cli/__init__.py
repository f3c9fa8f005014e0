"""The `gpu-pasr` command. Its options are public; the modules in this folder are not."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from gpu_pasr._core.warnings import PASRWarning
from gpu_pasr.cli.arguments import parse_arguments

__all__ = ["main"]

_USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
# What a shell reports for a process ended by SIGINT and by SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
# The estimators give their advice in Python's terms.
_IN_COMMAND_TERMS = {
    "Uncertainty.outside": "The column outside",
    "Leave it out of the features": "Leave it out with --id or --drop",
    "use oob_uncertainty() and oob_score_": "run gpu-pasr evaluate without --query",
    "Pass groups= to fit": "Pass --group COL",
    "groups=range(len(X))": "--group with a column that numbers them",
    "call evaluate() with none": "leave out --query",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv` (by default the process's own) and return its exit status."""
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            _show_warnings_as_lines()
            return _run(args)
    except KeyboardInterrupt:
        resumable = getattr(args, "checkpoint", None)
        _report("interrupted", "Run the same command to resume." if resumable else "Stopped.")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again on exit, which would fail loudly.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except _USER_ERRORS as error:
        if args.traceback:
            raise
        _report("error", _describe(error))
        return 1


def _run(args: Any) -> int:
    # Imported here, so that --help and a wrong option need not wait for the numerical libraries.
    if args.command == "doctor":
        from gpu_pasr.cli.doctor import run_doctor

        return run_doctor()
    from gpu_pasr.cli import commands

    getattr(commands, f"run_{args.command}")(args)
    return 0


def _show_warnings_as_lines() -> None:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _report("warning", str(message))

    warnings.simplefilter("always", PASRWarning)
    warnings.showwarning = show


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Try a lower --memory-limit or fewer --jobs."
    return str(error) or type(error).__name__


def _report(label: str, message: str) -> None:
    for python, command in _IN_COMMAND_TERMS.items():
        message = message.replace(python, command)
    # Through tqdm, so that the line does not land in the middle of a progress bar.
    tqdm.write(f"gpu-pasr: {label}: {' '.join(message.splitlines())}", file=sys.stderr)
