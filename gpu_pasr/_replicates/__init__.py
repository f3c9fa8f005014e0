"""Running the replicates: in chunks, on other workers, and across interruptions."""
