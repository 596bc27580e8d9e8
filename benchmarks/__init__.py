"""Speed, memory and robustness, each measured beside its peers in one run."""
