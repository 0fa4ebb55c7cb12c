"""Maps and charts of a result's tables, as SVG for the report or on Matplotlib axes.

1. `forest` orders the buses in a spanning tree from each busbar.
2. `geography` places the buses at the model's coordinates, or else `tree_layout` as a schematic.
3. `map_plot` and `charts` describe each plot as a `picture.Picture`, in the colours of `style`.
4. `svg` or `axes` draws the picture. Only `boxes` draws on Matplotlib axes directly.
"""
