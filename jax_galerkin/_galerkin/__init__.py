"""The paper: the Legendre basis, the quadrature, and the direct and indirect assembly.

In: samples of A, k and f on one element. Out: that element's linear system.
"""
