"""The public surface as plain data. Run as a module at a release, this records it."""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import gpu_pasr
import gpu_pasr.plot
from gpu_pasr.cli import main

RECORD = Path(__file__).with_name("released_surface.json")


def _is_ours(member):
    return (getattr(member, "__module__", None) or "").startswith("gpu_pasr")


def _parameters(function):
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """From each public callable's dotted name to its parameters, in order."""
    found = {}
    for module in (gpu_pasr, gpu_pasr.datasets, gpu_pasr.plot):
        for name in getattr(module, "__all__", None) or dir(module):
            member = getattr(module, name)
            if name.startswith("_") or not _is_ours(member) or member is gpu_pasr.PASRWarning:
                continue
            path = f"{module.__name__}.{name}"
            found[path] = _parameters(member)
            for inner, method in inspect.getmembers(member, inspect.isroutine):
                if not inner.startswith("_") and _is_ours(method):
                    found[f"{path}.{inner}"] = _parameters(method)
    return found


def flags(command):
    """From each of a command's flags to its choices, "value" or "switch", read from its help."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    usage = " ".join(text.getvalue().split("\n\n")[0].split())
    found = re.findall(r"(--[\w-]+)(?: \{([^}]*)\}| ([A-Z]+))?", usage)
    return {
        flag: choices.split(",") if choices else ["value" if value else "switch"]
        for flag, choices, value in found
    }


if __name__ == "__main__":
    names = "", "fit", "predict", "evaluate", "effect", "importance", "doctor"
    commands = {command: flags(command) for command in names}
    lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in signatures().items())
    flag_lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in commands.items())
    RECORD.write_text(f'{{"signatures": {{\n{lines}\n}}, "flags": {{\n{flag_lines}\n}}}}\n')
