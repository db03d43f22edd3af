"""The Bayes loop, which learns the penalty and the noise."""
