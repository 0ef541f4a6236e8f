"""Every use of JAX's internals: kernels, traces, users' callables and the cache."""
