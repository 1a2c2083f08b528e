"""Results for people: figures, the HTML page and tables."""
