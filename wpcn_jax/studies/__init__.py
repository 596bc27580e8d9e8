"""Monte-Carlo studies: `definition` says what one is, `running` solves it, `results` keeps it."""
