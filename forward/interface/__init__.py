"""What a `Model` asks of any solver, and what it gets back. All of it is in the user's cells."""
