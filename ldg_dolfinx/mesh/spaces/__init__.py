"""The broken polynomial spaces, with their quadrature points and faces."""
