"""The mesh, one element of it, and samples on that element.

In: an equation and some edges. Out: the nodes of an element, and the equation at them. The words
that recur from here on, such as auditor, probe and anchor, are defined in docs/architecture.md.
"""
