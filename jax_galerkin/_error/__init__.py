"""What may be wrong with a solution.

In: the solved elements, one at a time. Out: an error estimate, and a verdict on the tolerance.
"""
