"""What takes one run or many: solves to an accuracy, fits, branches and analyses."""
