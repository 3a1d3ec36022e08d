"""What is read from the operations of the user's functions, which samples cannot tell.

In: a function or its recording. Out: where it switches or peaks, how much it rounds, and what it
does with its integers.
"""
