"""How the optimum is found and differentiated."""
