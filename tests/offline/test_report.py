from html.parser import HTMLParser

import numpy as np
import pytest

from kit.recordings import answer, now_and_then, wander, write_table
from kit.sensors import driven, write

MARKUP = '<script>alert("x")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.keys, self.text = [], set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.keys |= {key for key, _ in attributes}
        assert "nan" not in dict(attributes).get("d", "")

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def run(tmp_path):
    def run(lab, *options):
        measurements = [
            {"name": "y", "std": 1},
            {"name": "lab", "std": 1, "lab": True, "unit": MARKUP},
        ]
        sensor = write(tmp_path, driven(description=MARKUP, measurements=measurements))
        u = wander(np.random.default_rng(0), 3000, 20)
        data = write_table(tmp_path / "d.csv", time=np.arange(3000), u=u, y=u**2, lab=lab(u))
        found = answer("backtest", sensor, data, "--report", tmp_path / "r.html", *options)
        return found["lab"]["lab"], Page(tmp_path / "r.html")

    return run


def test_page_has_the_plots_and_scores_loads_nothing_and_keeps_text_as_text(run):
    rng = np.random.default_rng(1)
    score, page = run(lambda u: now_and_then(rng, 3 * u, 30, 1))
    assert page.tags.count("figure") == 5
    assert not {"script", "link", "img"} & {*page.tags}
    assert not {"src", "href"} & page.keys
    assert MARKUP in page.text
    for key in ("rmse", "rmse_hold_last", "rmse_static_regression"):
        assert f"{score[key]:.6f}" in page.text


def test_static_regression_is_fitted_before_the_split_and_its_bias_follows_a_step(run):
    rows = np.arange(3000)
    score, _ = run(
        lambda u: np.where(rows % 30, np.nan, 3 * u + 5 * (rows >= 1500)), "--score-from", 1500
    )
    assert score["rmse_static_regression"] == pytest.approx(np.sqrt(25 / 50))  # one miss in 50


@pytest.mark.parametrize("count", [0, 1])
def test_page_copes_with_hardly_any_results(run, count):
    score, page = run(lambda u: np.where(np.arange(3000) < count, 1, np.nan))
    assert (score["count"], "figure" in page.tags) == (count, True)
