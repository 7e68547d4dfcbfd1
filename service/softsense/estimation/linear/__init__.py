"""The linear estimators, with their measurement and time updates, and the smoother."""
