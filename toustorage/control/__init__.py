"""What a controller is, the shipped ones, and the ways of charging."""
