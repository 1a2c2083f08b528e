"""The main job: each customer's capacity, its replay and accounts, and the saved result."""
