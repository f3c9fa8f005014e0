"""The package's own engine, on the CPU."""
