"""Laws of the outcome given X, from which synthetic outcomes are drawn. Internal."""
