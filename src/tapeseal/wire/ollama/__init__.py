"""Ollama's own API. Its two endpoints share their options and their stream."""
