"""The driver that every method shares: it evaluates, counts, stops and saves."""
