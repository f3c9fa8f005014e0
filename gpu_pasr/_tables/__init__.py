"""A user's table, on the host or on a device, becomes a matrix."""
