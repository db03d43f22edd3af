"""The augmented Lagrangian loop, for terms that are not smooth."""
