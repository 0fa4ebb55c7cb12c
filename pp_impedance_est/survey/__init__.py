"""Estimates a whole model by cutting it into parts that are each estimated alone.

A part is an area, or a section of a large area. The parts form a tree. Data goes one way, and each
step takes only what earlier steps return:

    model, readings -> Survey -> Coupling -> Part (one each) -> EstimatedSurvey -> Outcome list

1. `survey`: match the meters to the model and split it into areas. Gives a `Survey`.
2. `secondaries`: draw the low-voltage lines that the record lacks. Gives a new `Survey`, whose
   large areas are then cut into sections.
3. `coupling`, using `sweep_steps` and `boundaries`: sweep up and down the tree for the power and
   the voltage at each boundary. Gives a `Coupling`, and a new `Survey` with the switched
   capacitors' states.
4. `parts`: estimate each part from its readings and boundaries, the leaves first. Gives a `Part`
   each, with its transformer's impedance (`transformers`). `surveyed` holds the results of steps 2
   to 4 as an `EstimatedSurvey`.
5. `between`: test the services and switches between parts. Gives edited areas.
6. `joining`: work out what spans several parts: `headroom`, voltage `levels` and `taps`, errors and
   paths from the source, and wrong `units`. Gives one `Outcome` per part.

`circuit` runs steps 3 to 5 and holds the only loop over them. Where areas are edited or redrawn, it
makes a new survey with `Survey.with_areas` and starts again at step 3, keeping the parts that the
change does not reach. `comparison` judges two given models by steps 3, 4 and 6.

A `place` is the index of a part in `Survey.areas`. `below` holds the boundaries of the parts that a
part feeds, and `above` the boundary at which it is fed.
"""
