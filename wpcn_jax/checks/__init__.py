"""Independent checks of an optimum: gradient ascent, the conic reference, and the certificate."""
