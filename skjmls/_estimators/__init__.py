"""The scikit-learn classes, thin layers over inference and learning."""
