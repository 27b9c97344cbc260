"""The inference service, and the pool that supervises its processes."""
