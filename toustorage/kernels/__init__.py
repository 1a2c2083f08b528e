"""Pure functions on arrays, and their padding, chunks and devices. No pandas, files or hooks."""
