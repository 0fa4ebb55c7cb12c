"""OpenDSS scripts and instances: read into the network tables, solved, and corrected.

`model` holds the interface, and runs these steps:

1. `script` flattens a script into a list of commands; `live` saves a running instance as one.
2. `engine` runs the commands in a private OpenDSS engine.
3. `reader` sorts the elements into the tables. `wiring` gives it each node's phase, `controls` the
   switches' states, and `transformers` the nameplates.
4. `supplies` finds each busbar's Thevenin equivalent from the nodal equations in `system`.
5. `guard` compares the tables' voltages with OpenDSS's under test loads.
6. `writing` turns corrections into commands, and reads them back.

`flow` solves power flows for simulations and reference values.

Symbols and terms:

    Y, Z    the nodal admittance matrix (S) and its inverse (ohm)
    YPrim   an element's primitive admittance matrix, over its nodes at all terminals (S)
    node    a bus and an OpenDSS node number; number 0 is the ground
    key     an element's class and name in lower case, such as "line.l1"
    idle    with no customer drawing power
    origin  the model's name, with which error messages begin
"""
