"""The inverse problem: the boundaries that give a wanted law of exits."""
