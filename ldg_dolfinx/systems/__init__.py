"""The nonlinear system of one implicit step: condensed to w, or mixed."""
