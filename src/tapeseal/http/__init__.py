"""Interception of HTTP clients, and the network guard."""
