"""Filter, smoother, likelihood, forecast and simulation."""
