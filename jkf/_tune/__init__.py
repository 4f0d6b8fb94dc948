"""Tuning a model to a loss other than its likelihood."""
