"""Studies that need both halves."""
