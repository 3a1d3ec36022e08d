"""Rank, index reduction and consistency.

In: an equation and some times. Out: an equivalent equation of the second kind at those times, the
value y(t0), and any fault in the equation's structure.
"""
