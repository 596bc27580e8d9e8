"""What a problem, an allocation and a result are. Nothing here knows a solver or a model."""
