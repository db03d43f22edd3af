"""The Bayes loop for rows in time. `loop` states the model."""
