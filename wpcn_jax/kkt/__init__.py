"""The paper's method: each epoch's response to a price, the search for it, and the derivative."""
