"""What is written during and after a run."""
