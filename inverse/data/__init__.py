"""The readings, their noise and the errors of the optodes."""
