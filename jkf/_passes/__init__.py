"""Recursions over a whole series, made of steps: forward, backward and adjoint."""
