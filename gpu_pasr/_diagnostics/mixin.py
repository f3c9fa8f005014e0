"""The estimators' diagnostic methods."""


class DiagnosticsMixin:
    """Forest weights, and the sources of the floor."""
