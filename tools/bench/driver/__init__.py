"""Runs the measuring programs, judges the targets and writes the results."""
