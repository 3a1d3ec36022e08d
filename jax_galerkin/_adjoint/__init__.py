"""Derivatives of a finished solve.

In: a result and the parameters that gave it. Out: the same result, as a function of them that JAX
can differentiate.
"""
