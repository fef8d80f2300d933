"""Inspect, load, clean, pool and chunk BOLD, for any method."""
