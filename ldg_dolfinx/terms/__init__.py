"""The pieces of physics that both schemes share, and the operator that sums them."""
