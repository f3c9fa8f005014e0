"""Checks of a model against outcomes that it has not seen."""
