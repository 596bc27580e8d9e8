"""Users' own functions and classes: loading them, hashing them, and reporting their errors."""
