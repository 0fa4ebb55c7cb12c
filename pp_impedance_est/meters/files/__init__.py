"""Reads the bytes of a meter export, in any supported format, into tables of cells.

1. `paths` lists the files, unpacks archives and tells each file's format from its content.
2. `decoding` converts text to UTF-8, and `foreign` refuses known formats that lack voltages.
3. `delimited`, `workbook` and `nem12` parse a file into a `table.Table`. For the first two,
   `heading` finds the header rows.
4. `partitions` adds the columns that folder names such as meter=load1 hold.

Beside these steps, `splitting` splits a file that is too large for memory by meter, `output_writer`
reads the folder of a pandapower `OutputWriter`, and `names` reads the table that maps meter numbers
to names in the model.
"""
