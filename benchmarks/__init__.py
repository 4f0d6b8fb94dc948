"""jkf beside its peers. Run `make bench`, or `make bench ARGS="filtering"` for one part."""
