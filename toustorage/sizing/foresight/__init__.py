"""What a battery would earn if every reading and price were known: a bound, and a guide."""
