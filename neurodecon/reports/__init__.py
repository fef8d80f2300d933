"""Figures and HTML pages. They take plain arrays, and know nothing of files."""
