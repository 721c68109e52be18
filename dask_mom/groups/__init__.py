"""Which rows belong to which group."""
