"""The model types, and turning what users pass into checked arrays."""
