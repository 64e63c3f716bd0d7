"""Which rows are used, and how they came to be observed."""
