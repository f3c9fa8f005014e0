"""The libraries that grow forests, behind one interface. Internal."""
