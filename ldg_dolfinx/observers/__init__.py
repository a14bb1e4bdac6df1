"""What watches the time loop: each record and each check of a run is one small class."""
