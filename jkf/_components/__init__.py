"""Time series by name: parts that know their parameters, and build a plain model."""
