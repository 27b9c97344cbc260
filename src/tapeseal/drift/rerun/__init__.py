"""Asking another model each recorded turn, with no application code and no tool run."""
