"""The equations of one element, and Newton's method for them.

In: an element and its integrals. Out: y at its nodes.
"""
