"""One thin adapter for each client. None imports its client: it is handed the module."""
