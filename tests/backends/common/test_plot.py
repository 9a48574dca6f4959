import numpy as np

import dqme


def test_names_are_typeset_where_they_are_valid_mathtext():
    names = [r"$\sigma_z$", r"$\nonsense{$"]
    ax = dqme.Result(np.arange(2.0), {name: np.ones(2) for name in names}).plot()
    ax.figure.canvas.draw()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [r"$\sigma_z$", r"\$\nonsense{\$"]
