"""Monte-Carlo studies and consistency tests."""
