"""Inference on several predictions at once."""
