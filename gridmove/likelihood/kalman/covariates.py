"""A model's fields at chosen times and lengths, ready to be read along paths."""

import numpy as np
import pandas as pd

from gridmove._core.calendar import month_labels
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.kalman.filter import Scene
from gridmove.likelihood.kalman.tables import LayerTables
from gridmove.model.model import Model
from gridmove.model.rates.movement import current_velocities
from gridmove.model.rates.predictor import find_layers
from gridmove.propagation.schedule import NONE
from gridmove.space.interpolate import HIDDEN_NODES, centres_of, difference_fields, train_network

INTERPOLATIONS = ("cosine", "network")


class FieldReadings:
    """Gathers what the filter reads.

    Attributes
    ----------
    layer : numpy.ndarray
        The layer of movement of each month and length given.
    quality : pandas.DataFrame
        A row for each network: its `field`, a `month` that it holds in, and the `error`, `worst`
        and `spread` of `Network`.
    """

    def __init__(
        self, model: Model, months: Ints, lengths: Floats, interpolation: str, radius: float
    ) -> None:
        self.layer, first = find_layers(model, months, lengths)
        grid, months, trained = model.grid, months[first], interpolation == "network"
        self.tables = LayerTables(model, months, lengths[first])
        networks: list[Floats] = []
        maps, quality = [np.empty((0, grid.n_cells))], []
        source, axes, channel = [], [], []

        def add(name: str, values: Floats, when: Ints, row: Ints, differences: bool) -> None:
            """Add a field's channels. `row` is each layer's row of `values`."""
            axes.extend([NONE, 0, 1] if differences else [NONE])
            if trained:
                source.extend([len(networks) + row] * (3 if differences else 1))
                for month, own in zip(when, values, strict=True):
                    network = train_network(grid, own)
                    networks.append(network.nodes)
                    quality.append(
                        (name, str(month_labels(model.timeline.month(month))), *network[1:])
                    )
                return
            for part in [values, *(difference_fields(grid, values) if differences else [])]:
                source.append(sum(map(len, maps)) + row)
                maps.append(part)

        splines, current = self.tables.splines, self.tables.current
        knots = np.full((len(splines), model.most_knots), np.inf)
        for j, (is_taxis, term) in enumerate(splines):
            field, knots[j, : term.n_knots] = model.field(term.field), model.knots(term)
            rows = field.index_at(model.timeline.middle(months))
            used, once, row = np.unique(rows, return_index=True, return_inverse=True)
            channel.append(len(axes))
            add(term.field, field.values[used], months[once], row, is_taxis)
        if current is not None:
            distinct, row = np.unique(months, return_inverse=True)
            currents = current_velocities(model, distinct, current)
            for axis, name in enumerate("xy"):
                add(f"current along {name}", currents[:, axis], distinct, row, False)

        columns = ["field", "month", "error", "worst", "spread"]
        self.quality = pd.DataFrame(list(dict.fromkeys(quality)), columns=columns)
        self.scene = Scene(
            centres_of(grid, radius),
            grid.metric == "sphere",
            current is not None,
            self.tables.mapped,
            np.array(source, dtype=np.int64).reshape(len(axes), len(months)).T.copy(),
            np.array(axes, dtype=np.int64),
            np.ascontiguousarray(np.concatenate(maps)),
            np.array(networks).reshape(len(networks), HIDDEN_NODES + 1, 4),
            np.array(channel, dtype=np.int64),
            np.array([is_taxis for is_taxis, _ in splines], dtype=bool),
            knots,
            self.tables.cubic,
        )
