"""The estimators' methods for saving and pickling."""


class SavingMixin:
    """Saving and pickling."""
