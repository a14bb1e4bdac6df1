"""What a problem's formulas do in space and time: their narrow features, jumps and switches."""
