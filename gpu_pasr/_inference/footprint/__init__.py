"""Where queries lie against the training table: beyond it, or on its very rows."""
