"""Pure one-step functions: no loops over time, no checks of input."""
