"""The command line: arguments, progress, printing and plots."""
