"""Tapeseal."""
