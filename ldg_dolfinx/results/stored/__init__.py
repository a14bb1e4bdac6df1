"""Reading a folder of results without its problem."""
