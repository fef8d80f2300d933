"""The output tree: its names, files and records."""

from neurodecon.moved import forward_names

__getattr__ = forward_names(__name__)
