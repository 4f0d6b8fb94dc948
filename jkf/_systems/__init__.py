"""Steady state, system analysis and continuous time."""
