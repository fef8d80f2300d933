"""HRFs of single series, with or without events."""
