"""Turns a table of cells into a time series for each register of each meter.

1. `layout` finds what each column is for. For the frames of a pandapower time series, `timeseries`
   builds both table and layout.
2. `stamps` reads the time of each row.
3. `extremes` sets minima and maxima aside, and `rows` groups the other rows by meter, phase and
   register.
4. `numerals` parses the values, `units` scales them to SI units, and `factors` applies multipliers
   and transformer ratios.
5. `titles` and `leftovers` record the numbers that were not read, around the table and within it.

`series` runs steps 2 to 5 for one table.
"""
