"""All that depends on how JAX and XLA work inside: traces, their keys, the cache, the kernel."""
