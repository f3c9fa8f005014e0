"""The helper models that a law is made of."""
