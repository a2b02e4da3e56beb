"""What users get back, and the work that leads to it."""
