"""Maximum-likelihood fitting."""
