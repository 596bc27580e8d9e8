"""Monte-Carlo studies: their files, their streamed solution and their results."""
