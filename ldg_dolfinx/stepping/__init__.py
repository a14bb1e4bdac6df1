"""The steps in time: formulas, their control, and what follows a failed solve."""
