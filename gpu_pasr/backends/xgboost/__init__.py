"""XGBoost's forests."""
