"""What it takes to call a training closure again and again, as if it were a pure function."""
