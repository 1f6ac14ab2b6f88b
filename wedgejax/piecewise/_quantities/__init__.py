"""What can be asked about the paths in a corridor. Each file turns its questions into integrals.

A question has the interface of `base.Question`, and knows nothing of the methods.
"""
