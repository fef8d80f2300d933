"""What each command does: load, prepare, fit and write."""
