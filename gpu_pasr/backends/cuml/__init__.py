"""cuML's forests."""
