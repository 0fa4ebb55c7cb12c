"""The HTML report, the plots and the text of a result, made from its public tables alone.

1. `findings`, `transformers` and `headroom` select the rows that deserve attention.
2. `stakes` estimates how many volts each finding accounts for at peak load.
3. `advice` ranks the findings as a list of field checks, and `text` formats the verdict.
4. `drawing` makes the maps and charts, which `plots` offers on Matplotlib axes.
5. `page` fills the HTML templates, and `overview` splits a large model's report into pages.
6. `geojson` exports the lines and findings for a GIS.
"""
