"""Simulated meter readings for any model.

`readings.simulate` runs these steps:

1. `habits` checks the meters' habits that were asked for, and `channels` places the meters.
2. `profiles` makes up five-minute demand. With any habit, `appliances` makes it by the minute, and
   `surroundings` adds a moving source voltage and unmetered loads.
3. OpenDSS solves the power flows, or `thevenin` does where there are many or the load is too high.
4. `metering` turns the true values into readings, with errors from `meter_errors`.

Symbols:

    U, U0   the complex voltages at the ports, under load and at no load (V)
    Z       the impedance matrix between the ports (ohm)
    S       the complex powers drawn; generation is negative (VA)
    AR(1)   a series x[t] = a x[t - 1] + noise, whose lag-one correlation is a
"""
