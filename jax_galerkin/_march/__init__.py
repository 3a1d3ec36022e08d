"""Going from t0 to t1, on a given mesh or on one that is chosen along the way.

In: an equation and the options. Out: a mesh, coefficients, an error estimate and a status.
"""
