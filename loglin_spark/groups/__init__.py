"""Many countries: the network that they share, each one's own, and how they differ."""
