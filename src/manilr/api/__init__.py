"""The public calls: they turn names into parts, choose defaults, and report."""
