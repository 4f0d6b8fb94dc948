"""Calls × kinds of model × forms × batching × stacks of transformations."""
