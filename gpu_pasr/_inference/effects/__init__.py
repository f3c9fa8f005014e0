"""Effects and importance of features, from cross-fitted models of their own."""
