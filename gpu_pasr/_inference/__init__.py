"""The fitted model, and functions of it."""
