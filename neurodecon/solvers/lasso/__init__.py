"""Deconvolution under an L1 penalty."""
