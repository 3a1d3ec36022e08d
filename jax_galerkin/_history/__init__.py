"""The integrals of the kernel, over an element itself and over all that came before it.

In: an element, and the values of g on earlier ones. Out: those integrals at its nodes.
"""
