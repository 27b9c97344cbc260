"""Wrappers that make any provider more reliable. Each is a provider itself, so they compose."""
