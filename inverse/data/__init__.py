"""What was measured, and of what. Only here is it known which kind of reading or light that is."""
