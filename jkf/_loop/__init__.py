"""Scanning, batching and sharding: all that knows about XLA and devices."""
