"""Draw docs/generator.png: the jumps from one cell, and the generator that holds them.

python -m benchmarks.generator_picture
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import LogNorm

import gridmove as gm

_FROM = 5


def small_generator() -> tuple[gm.Grid, np.ndarray, list[str]]:
    grid = gm.Grid.from_bounds(lon=(0, 8), lat=(0, 6), step=2, land=shapely.box(4, 2, 6, 4))
    sets = pd.DataFrame({"date": "2020-01", "lon": grid.lon, "lat": grid.lat, "effort": grid.lon})
    mortality = gm.Mortality(gm.read_effort(sets.assign(fleet="seine"), grid), shedding=0.1)
    model = gm.Model(grid, advection=gm.Drift(), mortality=mortality)
    values = {"log_diffusion": 2.5, "drift.north": 10, "log_q[seine]": -3}
    rates = model.generator([values.get(name, 0) for name in model.names], "2020-01")
    return grid, rates.toarray(), list(model.absorbing_states)


def main() -> None:
    grid, rates, fates = small_generator()
    n = grid.n_cells
    figure, (sea, matrix) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    sea.pcolormesh(grid.x_edges, grid.y_edges, grid.sea, cmap="Blues", vmax=5, ec="0.6", lw=0.5)
    sea.add_patch(plt.Rectangle((4, 2), 2, 2, color="tan"))
    sea.text(5, 3, "island", ha="center", va="center")
    centres = np.column_stack([grid.lon, grid.lat])
    for cell, (x, y) in enumerate(centres):
        sea.text(x, y, str(cell), ha="center", va="center", size=13)
        if (rate := rates[_FROM, cell]) > 0:
            arrow = {"arrowstyle": "-|>", "lw": rate / 2, "color": "C1", "shrinkA": 12}
            sea.annotate("", (x, y), centres[_FROM], arrowprops=arrow | {"shrinkB": 12})
    sea.set(aspect=1, xticks=[], yticks=[], title=f"Jumps from cell {_FROM} in a northward drift")
    image = matrix.imshow(np.ma.masked_less_equal(rates, 0), norm=LogNorm(), cmap="viridis_r")
    for cell in range(n):
        matrix.text(cell, cell, "−", ha="center", va="center")
    matrix.add_patch(plt.Rectangle((-0.5, _FROM - 0.5), len(rates), 1, fill=False, ec="C1", lw=2))
    names = [*map(str, range(n)), *fates]
    matrix.set_xticks(range(len(names)), names, rotation=90)
    matrix.set_yticks(range(len(names)), names)
    matrix.set(title="The generator Q", xlabel="to", ylabel="from")
    figure.colorbar(image, label="rate per year")
    figure.savefig(Path(__file__).parents[1] / "docs" / "generator.png", dpi=90)


if __name__ == "__main__":
    main()
