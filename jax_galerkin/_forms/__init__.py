"""Rewriting each kind of problem as the one equation that the solver knows.

In: the user's functions, constants and kernel wrappers, with `args`. Out: an `Equation`, or an
error that names the argument whose signature or shape is wrong.
"""
