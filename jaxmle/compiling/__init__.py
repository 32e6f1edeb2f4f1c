"""JAX plumbing: calling modes, the program cache and batching rules."""
