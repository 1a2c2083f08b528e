"""What a policy is, and a module or folder for each shipped controller."""
