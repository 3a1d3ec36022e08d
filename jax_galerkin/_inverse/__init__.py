"""The statistical estimate of y from noisy samples of ∫ k y.

In: a first-kind equation, times and samples. Out: a smooth y, its standard deviation, the level of
the noise, and any reason to doubt them.
"""
