"""The library's public calls.

1. `calls`: read the model and the readings, and have `survey` estimate or validate them.
2. `assembly`: gather the outcomes of all parts into one `Result`.

`from_nothing` takes the same steps from readings alone, starting with a model of one busbar.
"""
