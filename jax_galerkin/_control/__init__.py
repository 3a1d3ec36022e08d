"""The passes of a solve: choosing elements, the estimate, the verdict, and derivatives.

In: an equation and the options. Out: a mesh, coefficients, an error estimate and a status. The
words that recur here, such as auditor, probe and anchor, are defined in docs/architecture.md.
"""
