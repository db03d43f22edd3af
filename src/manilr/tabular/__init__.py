"""What the rows and columns of a user's table are, for `io` and the estimators. Not public."""
