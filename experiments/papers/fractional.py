"""Ravaliminoarimalalason, Rakotomalala and Randimbindrainibe: occupied resources under fractional sharing.

Demands are exponential with mean 5. Figure 4's text gives a holding time of 8 s, which would overload 30 units for
ever; here it is the 0.8 s of Figure 3, so that ρ = 0.96 in both. Table 2 prints a blocking of 0.0146 at
C = 25, beside a cdf of 0.9853 that makes it 0.0147.
"""

import numpy as np

import qjax
from experiments.papers import report
from qjax._tables.plots import new_figure
from qjax.cli.comparison import compare

DEMAND = qjax.dist.Exponential(mean=5)
TABLE_1 = {0.2: 0.0008, 0.4: 0.0021, 0.6: 0.0042, 0.8: 0.0071, 1.0: 0.0108, 1.2: 0.0154}
TABLE_2 = {5: 0.1852, 10: 0.1127, 15: 0.0596, 20: 0.0301, 25: 0.0146, 30: 0.0071}


def run() -> None:
    """Tables 1 and 2, and Figures 3 to 6."""
    figure = new_figure(9, 3.6)
    studies = (("load", TABLE_1, {"capacity": 30.0}), ("capacity", TABLE_2, {"load": 0.8}))
    for number, (name, published, fixed) in enumerate(studies, 1):
        system = fixed | {name: np.array(list(published), float), "demand": DEMAND}
        at = np.linspace(0, 1, 61)[:, None] * np.broadcast_to(system["capacity"], len(published))
        model, real = qjax.fractional.limited(**system, at=at), qjax.simulate.fractional(**system, **report.RUN)
        columns = [[f"{p:.4f}" for p in published.values()], [f"{p:.6f}" for p in model.blocking[0]]]
        for field in ("blocking", "waiting"):
            pairs = zip(getattr(real.mean, field), getattr(real.half_width, field), strict=True)
            columns.append([f"{mean:.5f} ± {width:.5f}" for mean, width in pairs])
        header = (name, "published", "qjax", "simulated time with a queue", "simulated share that waits")
        rows = zip(published, *columns, strict=True)
        report.table(f"fractional_table_{number}", f"Table {number}: blocking", header, rows)

        panel = figure.add_subplot(1, 2, number, title=f"Figure {number + 4}", xlabel="amount occupied", ylabel="cdf")
        panel.plot(at, model.cdf, label=list(published))
        panel.legend(title=name)
    report.save("fractional_figures_5_6", figure)

    grid, fixed = {"at": np.arange(0.0, 30, 3)}, {"load": 0.96, "demand": DEMAND} | report.RUN
    report.comparison("fractional_figure_3", "Figure 3", compare([qjax.fractional.unlimited], grid, fixed, ["cdf"]))
    finite = compare([qjax.fractional.limited], grid, fixed | {"capacity": 30}, ["cdf"])
    report.comparison("fractional_figure_4", "Figure 4", finite)
