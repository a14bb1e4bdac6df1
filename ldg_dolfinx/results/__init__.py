"""What a run records, writes, reads back and draws."""
