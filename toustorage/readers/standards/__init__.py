"""Readers for the files that follow a published standard or one program's fixed format.

`readers.formats` asks each reader of text whether it `knows` a file, and then has that reader
`read` the file into channels. `readers.assembly` joins the channels of all files afterwards. The
standards do not depend on each other, so start with the one that you need:

- `nem12` reads Australia's interval data, and is the plainest example.
- `mscons` reads the EDIFACT load profiles of Germany, Austria and Switzerland.
- `greenbutton` reads North America's XML. It uses `greenbutton_feed` for the structure of the XML,
  and `greenbutton_zones` for local time.
- `home_assistant` reads two downloads of that program. It uses `home_assistant_sensors` to turn a
  sensor's states into hourly energy.
- `entsoe` reads European market prices, for `readers.prices`.
"""
