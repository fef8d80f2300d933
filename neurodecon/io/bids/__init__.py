"""BIDS datasets: names, runs and their companion files."""
