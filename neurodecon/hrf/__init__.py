"""Hemodynamic response functions."""

from neurodecon.hrf.canonical import sample_hrf

__all__ = ["sample_hrf"]
