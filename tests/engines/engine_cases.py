"""Problems as the pipeline poses them, and feeders that call on every part of the engines."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from feeders import SOURCE, feeder

from pp_impedance_est.api.calls import fit_before_final_solve, read_survey
from pp_impedance_est.engines.native import solver
from pp_impedance_est.engines.paper import newton
from pp_impedance_est.problem import paper
from pp_impedance_est.problem.options import Options

MESH = (
    "New Line.tie bus1=m0 bus2=m2 linecode=thin length=200 units=m\n"
    "New Capacitor.c bus1=m1 kv=0.416 kvar=5"
)
DELTA = "New Load.d bus1=m2 conn=delta kv=0.416 kw=9"
SECOND_SUPPLY = (
    "New Transformer.t2 buses=[sourcebus m2] conns=[delta wye] kvs=[11 .41] kvas=[250 250]"
)
# A branch without a neutral, and a transformer whose star point reaches earth by the rods alone.
ODD_NEUTRALS = """
New Line.bare bus1=m1 bus2=q r1=.3 x1=.1 r0=1 x0=.4 length=.1
New Load.q phases=1 bus1=q.2 kv=.24 kw=3
New Transformer.t2 buses=[sourcebus m2.1.2.3.4] conns=[delta wye] kvs=[11 .42] kvas=[250 250]
"""
FOUR_CORES = """
New LineCode.main nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .5]
~ xmatrix=[.78|.7 .78|.68 .7 .78|.7 .68 .7 .79]
New LineCode.drop nphases=2 units=km rmatrix=[1.25|.05 1.25] xmatrix=[.8|.71 .8]
"""


def four_wire(stretch, extra=""):
    """Two mains, solidly earthed at the busbar, and six houses with a rod of 3 ohms each."""
    rows = ["Set DefaultBaseFrequency=50", SOURCE, FOUR_CORES]
    for k in range(2):
        ends = f"bus1=m{k}.1.2.3.{4 * k} bus2=m{k + 1}.1.2.3.4"
        rows.append(f"New Line.main{k} {ends} linecode=main length={0.1 * stretch}")
    for k in range(6):
        pole, home = (f"{bus}.{k % 3 + 1}.4" for bus in (f"m{k // 3 + 1}", f"h{k}"))
        rows += [
            f"New Line.drop{k} bus1={pole} bus2={home} linecode=drop length={0.03 * stretch}",
            f"New Load.house{k} phases=1 bus1={home} kv=.24 kw=4",
            f"New Reactor.rod{k} phases=1 bus1=h{k}.4 r=3 x=0",
        ]
    text = "\n".join([*rows, extra])
    return SimpleNamespace(write=lambda path: path.write_text(text) and path)


FEEDERS = {  # the truth, and the record where it is not the spoiled truth
    "radial": (feeder(poles=2),),
    "meshed": (feeder(poles=2, extra=MESH),),
    "two supplies": (feeder(poles=2, extra=SECOND_SUPPLY),),
    "four wires": (four_wire(1), four_wire(1.3)),
    "odd neutrals": (four_wire(1, ODD_NEUTRALS), four_wire(1.3, ODD_NEUTRALS)),
}


def messy_readings(case, busbar_meter):
    """A customer without a meter, holes, and a flow in the first main."""
    readings = case.readings.query("meter != 'house1'")
    readings = readings.replace({"meter": {"Bus.m0": "Line.main0a"}})
    head = readings.meter == "Line.main0a"
    total_kw = case.readings.groupby("time").p_kw.sum().to_numpy()
    readings.loc[head, ["v_volt", "phase"]] = np.nan, ""
    readings.loc[head, "p_kw"] = 1.01 * total_kw.repeat(3)
    if busbar_meter:
        readings = pd.concat([readings, case.readings.query("meter == 'Bus.m0'")])
    return readings.drop_duplicates().sample(frac=0.97, random_state=0)


def problem_of(case, readings=None, **options):
    readings = case.readings if readings is None else readings
    survey = read_survey(case.recorded, readings, None, Options(**options))
    return survey.recipe.pose(*fit_before_final_solve(survey, None))


def native(problem):
    return (newton if isinstance(problem, paper.Problem) else solver).solve(problem)
