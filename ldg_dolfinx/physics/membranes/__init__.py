"""Membranes: faces through which a law gives the flux."""
