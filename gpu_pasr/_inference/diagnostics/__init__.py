"""Why a forest is uncertain."""
