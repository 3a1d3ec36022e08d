"""Recording the user's functions, and rewriting each kind of problem as the one equation.

In: the user's functions, constants and kernel wrappers, with `args`. Out: an `Equation`, or an
error that names the argument whose signature or shape is wrong.
"""
