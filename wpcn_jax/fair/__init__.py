"""Alpha-fair allocations and guaranteed rates, by Newton's method on the node weights."""
