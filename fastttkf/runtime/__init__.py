"""Plans, their files, and the filter that runs them."""
