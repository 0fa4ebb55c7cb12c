"""Puts the meters' series, each with separate times, on one time axis.

1. `strays` drops readings that an unset clock dated years from the others.
2. `clock` turns local times into UTC, across changes of daylight saving time.
3. `duplicates` joins the pieces of each register and drops repeated or conflicting readings.
4. `energy` tells cumulative counters from energy per interval, and differences the counters.
5. `intervals` finds each register's interval, and one that suits all meters.
6. `align` turns energy into power, and rounds or averages every series to that interval.
7. `channels` gathers P, Q and voltage by meter and phase into `Readings`.
"""
