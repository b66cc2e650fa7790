"""Method `dense`: the exact filter."""
