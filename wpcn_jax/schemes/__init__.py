"""What is built on a solve: baselines, certification, fairness and online operation."""
