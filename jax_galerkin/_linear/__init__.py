"""The Jacobian of an element, dense or matrix-free, and the linear algebra behind it.

In: the equation to first order at the nodes. Out: an `Operator`.
"""
