"""Compiled functions on arrays that their callers own. Internal: they check no bounds."""
