"""The two discretisations in space, how their stages are solved, and the choice between them."""
