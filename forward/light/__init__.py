"""What lights a body and what reads it."""
