"""HistFactory's XML, as ROOT reads it."""
