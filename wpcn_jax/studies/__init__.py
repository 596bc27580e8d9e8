"""Monte-Carlo studies: from settings to points, their results, and the folder that keeps them."""
