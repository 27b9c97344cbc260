"""Tapeseal under pytest."""
