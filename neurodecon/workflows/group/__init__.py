"""The group level of every method."""

from neurodecon.moved import forward_names

__getattr__ = forward_names(__name__)
