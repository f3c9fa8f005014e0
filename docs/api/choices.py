"""Keeps the API reference from misreading numpydoc's sets of choices.

Griffe takes the first of ``{"a", "b"}`` for the default, even if another default is stated.
"""

import re
from typing import Any

import griffe

_CHOICES = re.compile(r"^(\w[\w, ]* : )\{(.*?)\}", re.MULTILINE)


class SpellOutChoices(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _CHOICES.sub(r"\1one of \2", obj.docstring.value)
