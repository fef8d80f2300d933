"""The command line. It imports little but click until a command runs."""
