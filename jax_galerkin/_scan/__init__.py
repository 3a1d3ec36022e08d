"""Looking at the user's functions between the nodes.

In: a function and a stretch of times or lags. Out: how far it is from a polynomial there, and where
it jumps or kinks.
"""
