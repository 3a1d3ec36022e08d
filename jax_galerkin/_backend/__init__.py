"""All that knows about jaxprs, primitives or XLA.

In: ordinary functions and arrays. Out: the same values, in a form that JAX transforms or compiles
well. Nothing here knows what an integral equation is.
"""
