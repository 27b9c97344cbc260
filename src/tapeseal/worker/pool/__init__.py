"""Supervising the workers of one machine."""
