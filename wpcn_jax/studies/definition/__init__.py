"""What a study is: its keys, its points, and the files and code that it names."""
