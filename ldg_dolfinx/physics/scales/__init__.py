"""The sizes of a problem's quantities, and the measures of error that rest on them."""
