import pytest

from gpu_pasr.datasets import make_paper_data


@pytest.fixture(scope="session")
def paper():
    """A small draw of the paper's predictors, with fresh queries."""
    return make_paper_data(120, 10, n_queries=30, random_state=0)


@pytest.fixture(scope="session")
def continuous(paper):
    return paper.draw_continuous(random_state=1)


@pytest.fixture(scope="session")
def binary(paper):
    return paper.draw_binary(random_state=1)
