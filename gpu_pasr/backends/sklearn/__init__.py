"""scikit-learn's forests."""
