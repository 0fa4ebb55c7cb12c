"""The voltages that a whole network's tables give."""

from pp_impedance_est.network.comparison import solved_areas


def table_volts(network, s_va, busbar_volt=None):
    """By bus: at the customers, the junctions and the busbars."""
    return {
        bus: volts
        for solved in solved_areas(network, s_va, busbar_volt or {}, 1e-8)
        for bus, volts in zip(solved.grid.buses, solved.volts, strict=True)
    }
