"""What is fitted: named fields with bounds, and their map to what the model takes."""
