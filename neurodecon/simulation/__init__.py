"""Small datasets with known truth, for the demo, the tests and trying things out."""
