"""One module per command (load, prepare, fit, write), and the runner that they share."""
