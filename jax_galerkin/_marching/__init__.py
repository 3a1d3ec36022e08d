"""The mesh, the history, and one element's solve and its audit.

In: an equation, an element, and the solution before it. Out: the solution on that element, with
measures of what may be wrong with it.
"""
