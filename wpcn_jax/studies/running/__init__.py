"""Running a study: drawing its channels, and solving its points in a stream or in memory."""
