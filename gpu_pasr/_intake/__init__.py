"""Pipelines, searches and fitted forests, taken apart for a backend."""
