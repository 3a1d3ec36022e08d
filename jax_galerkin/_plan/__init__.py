"""What the user has asked of a solve.

In: the options. Out: the schemes and the room of its program, and the error that it may have.
"""
