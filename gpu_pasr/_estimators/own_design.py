"""Each estimator's own design, which ``forest=None`` stands for, and the ways to depart from it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator

from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.warnings import warn

_PLAIN_SETTINGS = ForestDesign().get_params()
#: What goes wrong if a forest loses its own value of a setting. Other settings matter less.
_HARM = {
    "honest": "it is not honest, so its estimates will be noisy and its intervals wide",
    "min_samples_leaf": "a leaf may hold one row, which makes its estimates noisy",
}


class OwnDesignMixin(BaseEstimator):
    """A subclass lists in `_own_settings` where its design differs from ``ForestDesign()``."""

    forest: Any
    _own_settings: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's subclass may well take n_estimators itself.
        if "__init__" in vars(cls) and cls.__module__.startswith("gpu_pasr."):
            cls.__init__ = _pointing_to_design(cls.__init__)  # type: ignore[method-assign]

    def set_params(self, **params: Any) -> Self:
        """Set the estimator's arguments, and its forest's as ``forest__<setting>``.

        While `forest` is None, a setting changes the estimator's own default design.

        Parameters
        ----------
        **params : dict

        Returns
        -------
        self
        """
        own = self.get_params(deep=False)
        if misplaced := [name for name in params if name in _PLAIN_SETTINGS and name not in own]:
            nested = ", ".join(f"forest__{name}" for name in misplaced)
            raise ValueError(
                f"{_belongs_to_design(self, misplaced)} In set_params or a search, write {nested}."
            )
        is_nested = any(name.startswith("forest__") for name in params)
        if is_nested and params.get("forest", self.forest) is None:
            params["forest"] = ForestDesign(**self._own_settings)
        return super().set_params(**params)

    @property
    def _given_or_own_forest(self) -> Any:
        return ForestDesign(**self._own_settings) if self.forest is None else self.forest

    def _warn_of_lost_settings(self) -> None:
        """A given design replaces the estimator's own whole, which is easy to overlook."""
        lost = {
            name: value
            for name, value in self._own_settings.items()
            if name in _HARM and getattr(self.forest, name, value) == _PLAIN_SETTINGS[name]
        }
        if lost:
            plain = {name: _PLAIN_SETTINGS[name] for name in lost}
            warn(
                f"This forest has {_as_arguments(plain)}, where {type(self).__name__}'s own design "
                f"has {_as_arguments(lost)}: {'; '.join(_HARM[name] for name in lost)}. Unless you "
                f"mean that, give the ForestDesign {_as_arguments(lost)}."
            )


def _pointing_to_design(constructor: Callable[..., None]) -> Any:
    """`constructor`, with its signature intact and a better error for a design's settings."""
    foreign = _PLAIN_SETTINGS.keys() - inspect.signature(constructor).parameters.keys()

    @functools.wraps(constructor)
    def checked(self: OwnDesignMixin, *arguments: Any, **options: Any) -> None:
        if misplaced := {name: value for name, value in options.items() if name in foreign}:
            raise TypeError(
                f"{_belongs_to_design(self, list(misplaced))} Write {type(self).__name__}("
                f"ForestDesign({_as_arguments({**self._own_settings, **misplaced})}))."
            )
        constructor(self, *arguments, **options)

    return checked


def _belongs_to_design(estimator: Any, names: list[str]) -> str:
    verb = "is a setting" if len(names) == 1 else "are settings"
    return f"{', '.join(names)} {verb} of gpu_pasr.ForestDesign, not of {type(estimator).__name__}."


def _as_arguments(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in settings.items())
