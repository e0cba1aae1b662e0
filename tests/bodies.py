"""The keys of bodies with walls, a capacity and a flow, which tests of several folders solve."""

from support import ROD, SQUARE

CONVECTIVE = {"x_min": "insulated", "x_max": {"transfer": 0.5}}

# Everything that formulation I can take at once, on a rod and on a plate.
BUSY_ROD = ROD | {
    "capacity": "1 + x",
    "diffusion": "0.1 + 0.05*x",
    "velocity": ["0.2 + 0.1*x"],
    "target": "0.3*x",
    "walls": {"x_min": {"temperature": "t"}, "x_max": {"transfer": 0.5, "ambient": "1 - t"}},
}

BUSY_PLATE = SQUARE | {
    "capacity": 2,
    "walls": {
        "x_min": {"temperature": "t*y"},
        "y_min": {"temperature": 0},
        "x_max": {"transfer": 0.5, "ambient": "y"},
        "y_max": {"flux": "x*t"},
    },
}

# And what only II can.
ROUGH_ROD = BUSY_ROD | {
    "capacity": "where(x < 0.6, 1, 3)",
    "walls": {"x_min": {"temperature": "t"}, "x_max": {"transfer": "1 + t", "flux": 0.2}},
}

PATCHED_PLATE = SQUARE | {
    "capacity": 2,
    "walls": {
        "clamp": {"where": "x < 1e-9 and y < 0.5", "temperature": "t*y"},
        "y_min": {"temperature": 0},
        "lid": {"where": "y > 1 - 1e-9 and x > 0.5", "transfer": "x + t", "ambient": 1},
        "rest": "insulated",
    },
}

FLUX_CONTROL = BUSY_ROD | {"region": None, "boundary": ["x_max"]}

STEEL = {
    "box": [[0, 0.1]],
    "horizon": 900,
    "capacity": 3.6e6,
    "conductivity": 45,
    "initial": 20,
    "target": 200,
    "walls": {"x_min": "insulated", "x_max": {"transfer": 80, "ambient": 20}},
    "region": [[0.07, 0.1]],
    "epsilon": 1e-14,
    "weight": "uniform",
}
COOLED_PLATE = SQUARE | {
    "box": [[0, 1], [0, 0.5]],
    "initial": "sin(pi*x/2)*(1 + y)",
    "walls": {
        "x_min": {"temperature": 0},
        "x_max": {"transfer": 0.5, "ambient": "y"},
        "rest": "insulated",
    },
    "region": [[0.3, 0.7], [0, 0.25]],
    "epsilon": 1e-3,
}
