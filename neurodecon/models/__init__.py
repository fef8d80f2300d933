"""scikit-learn estimators on arrays. Import them from `neurodecon`."""
