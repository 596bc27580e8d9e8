"""Keeping a study's results: the folder, its table and its figure."""
