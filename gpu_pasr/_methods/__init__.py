"""A method fits the outcome law, and turns the parts of the variance into intervals."""
