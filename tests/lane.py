"""Readings that break the estimator's assumptions, from OpenDSS power flows of given demand."""

import numpy as np
import pandas as pd
from feeders import opendss
from scipy.signal import lfilter

from pp_impedance_est.adapters.opendss.engine import node_index, node_volts


def wander(rng, shape, keep):
    """Return an AR(1) series of unit variance along the first axis."""
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), axis=0)


def household_kva(rng, steps, homes):
    on = wander(rng, (steps, homes), 0.7) > 0.9
    p_kw = 0.2 + 0.3 * rng.random((steps, homes)) + on * rng.uniform(1.5, 4, (steps, homes))
    return p_kw + 1j * rng.normal(0.15, 0.15, p_kw.shape)


def volts_of(script, kva, rng):
    """Return [step, load]: the voltage at each load's first node, with a wandering source."""
    engine = opendss(script)
    engine("Set Tolerance=1e-7 MaxIterations=100\nSolve")
    index, places, rows = node_index(engine), [], []
    for _ in engine.Loads:
        bus = engine.CktElement.BusNames()[0].split(".")[0]
        places.append(index[bus, engine.CktElement.NodeOrder()[0]])
    engine.Vsources.First()
    for step_kva, pu in zip(kva, 1.02 + 0.004 * wander(rng, len(kva), 0.98), strict=True):
        engine.Vsources.PU(pu)
        for load, s_kva in zip(engine.Loads, step_kva, strict=True):
            load.kW(s_kva.real)
            load.kvar(s_kva.imag)
        engine.Solution.Solve()
        rows.append(np.abs(node_volts(engine)[places]))
    return np.array(rows)


def table(meters, kva, volts, phases=""):
    times = pd.date_range("2026-03-02", periods=len(kva), freq="15min")
    return pd.DataFrame(
        {
            "time": times.repeat(len(meters)),
            "meter": np.resize(meters, kva.size),
            "phase": np.resize(phases, kva.size),
            "p_kw": kva.real.ravel(),
            "q_kvar": kva.imag.ravel(),
            "v_volt": volts.ravel(),
        }
    )
