"""One file or folder for each estimator, with its equations, its fit and its result."""
