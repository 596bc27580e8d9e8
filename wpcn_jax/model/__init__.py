"""What the problem is. Nothing here knows a solver."""
