"""The Gibbs sampler of separate events in one series."""
