"""Deconvolution with priors that adapt to the data."""

from neurodecon.moved import forward_names

__getattr__ = forward_names(__name__)
