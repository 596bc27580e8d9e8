"""Arithmetic, the search for a price, and the habits that steer XLA. Nothing here knows radio."""
