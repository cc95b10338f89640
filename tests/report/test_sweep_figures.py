"""What the figure of a sweep shows."""

import io

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from models import mixed_sis as sis
from numpy.testing import assert_allclose

import epifield as ef
from epifield.report.figures.sweep_figures import draw_sweep as draw


def test_a_phase_diagram_draws_the_line_where_r0_is_1():
    result = ef.sweep(sis(), {"gamma": "0.13:7:9:log", "beta": "10:0.1:12:log"}, equilibrium=False, workers=1)
    ax = draw(result).axes[0]
    (line,) = (artist for artist in ax.collections if isinstance(artist, ContourSet))
    beta, gamma = line.get_paths()[0].vertices.T
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("beta", "gamma", "log")
    assert_allclose(beta, gamma, rtol=0.04)


def test_a_branch_is_dashed_just_where_it_is_unstable():
    flows = ["-> S: births", "S ->: 0.02*S", "S -> I: S*I*(0.1 + I)", "I ->: I"]
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows}
    scenario = ef.Scenario(model=model, parameters={"births": 1}, initial={"S": 1, "I": 1})
    figure = draw(ef.sweep(scenario, {"births": [0.7, 0.8, 1.2, 1.4]}, workers=1))
    shown = {
        line.get_linestyle(): line.get_xdata()[np.isfinite(line.get_ydata())].tolist()
        for line in figure.axes[1].lines
    }
    assert shown == {"--": [0.7, 0.8], "-": [1.2, 1.4]}


@pytest.mark.filterwarnings("ignore:.*points failed")
@pytest.mark.parametrize(
    ("vary", "panels"),
    [
        ({"beta": [2]}, 1),
        ({"beta": [-1, -2]}, 1),
        ({"beta": ["gamma", "2*gamma"], "gamma": [1]}, 1),
        ({"beta": "0,0.01:1:3:log", "gamma": [1, 2, 3], "seed": [0.1, 0.2, 0.3, 0.4]}, 3),
        ({"beta": "-1:5:7", "gamma": "1:2:7", "seed": [0.1, 0.2]}, 2),
    ],
)
def test_every_shape_of_sweep_has_a_figure(vary, panels):
    figure = draw(ef.sweep(sis(), vary, equilibrium=False, workers=1))
    figure.savefig(io.BytesIO(), dpi=30)
    assert sum(ax.get_title().startswith("R0") for ax in figure.axes) == panels
