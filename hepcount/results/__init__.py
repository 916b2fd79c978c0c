"""The result of a fit, live or read from JSON, and the way back from a file to any record."""
