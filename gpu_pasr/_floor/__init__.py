"""The learned floor: a model of the floor at any row, fitted once. See docs/learned-floor.md."""
