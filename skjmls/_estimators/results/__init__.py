"""What the estimators hand back."""
