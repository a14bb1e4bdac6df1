"""The scheme of Gómez, Jüngel and Perugia."""
