"""Pure functions on arrays. No pandas, no files, no hooks."""
