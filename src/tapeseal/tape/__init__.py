"""A tape in use: record, match, explain a miss; the recording and replay providers."""
