"""The category of every warning that the package gives."""


class PASRWarning(UserWarning):
    """A result was returned, but something about it deserves the user's attention."""
