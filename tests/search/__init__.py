"""A seeded search for silent errors. Run `python -m tests.search --help`."""
