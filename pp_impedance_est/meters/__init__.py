"""Reads meter exports, and ties the readings to the network.

1. `files` turns files, folders and workbooks into tables of cells.
2. `layouts` finds the times, meters and registers in a table, and gives one series for each.
   `words` holds the vocabulary of headers, units and dates.
3. `times` puts all series on one time axis, and `powers` derives net P and Q from the registers.
4. `account` reports every number that was not used.
5. `bound` ties the resulting `readings` to the conductors of each area.

`reader` runs steps 1 to 4, with the user's options from `format`. `large` does so in batches for an
export that does not fit in memory, and leaves the arrays on disk as `stored` describes.
`meter_list` reads the list of meters that the model lacks.
"""
