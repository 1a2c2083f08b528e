"""Results for people to read: sentences, figures, tables and the HTML report.

Each result becomes a `Section`, with a summary, figures and tables. The report shows all of a
section, and the command line prints its summary and tables. Read the modules in this order:

1. `wording` defines the section, the column headings and the number formats.
2. `sections` decides which kind of section each result gets.
3. `sizings` writes the section on a sizing, helped by `assumptions`, `example_customer` and
   `solar`. `feeders`, `scenarios`, `risks`, `tariffs`, `sharing`, `studies`, `backup` and `bills`
   write the other sections, and `client` writes the page for one customer.
4. `figures` draws, and `pages` puts the sections into the template `page.html`.

`tables` stands apart: it writes tables to CSV, Parquet and xlsx files.
"""

import lazy_loader

# `toustorage.figures` is looked up here. Matplotlib is imported only when that happens.
__getattr__, _, _ = lazy_loader.attach(__name__, ["figures"])
