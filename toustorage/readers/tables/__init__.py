"""Reading any table of meter readings or prices that follows no standard.

A table passes through six stages. Read their modules in this order:

1. `cells` cuts a text file or a workbook into columns of text.
2. `layout` finds the tables among titles and totals, with help from `headers` and `dates`.
   DataFrames and Parquet files skip the first two stages, and enter through `frames`.
3. `columns` gives each column a role, with help from `time_columns`.
4. `times` works out when each reading was taken, with help from `zones`, `step_bounds` and
   `numbered_steps`.
5. `reading_columns` decides which columns of numbers are readings, and whose they are.
6. `channels` runs stages 3 to 5, and sorts the numbers into channels with help from `labels`.

For a table of prices, `price_columns` and `price_units` take the place of the last two stages.

All stages share four modules: `stamps` parses dates and times, `quantities` parses numbers,
`vocabulary` knows the words of meter files, and `sampling` takes a quick look at a column.
"""
