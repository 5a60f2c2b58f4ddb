"""Linear systems and linear programs."""
