"""The medium: its weight, conductivity and potential, and where a species can exist."""
