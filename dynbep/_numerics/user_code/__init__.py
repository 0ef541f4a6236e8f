"""Users' callables: tracing them, keying their compiled code, and differencing those that JAX cannot trace."""
