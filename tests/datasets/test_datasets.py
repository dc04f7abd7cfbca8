import pytest

import survform as sf


@pytest.mark.parametrize("name", sf.datasets.names())
def test_every_column_is_described(name):
    heading, columns = sf.datasets.describe(name).split("\n\n")
    assert "Study:" in heading and "Source:" in heading
    assert [line.split()[0] for line in columns.splitlines()] == list(sf.datasets.load(name))


def test_published_counts(lung, veteran, leukemia):
    assert (len(lung), (lung.status == 2).sum()) == (228, 165)
    assert (len(veteran), veteran.status.sum(), veteran.celltype.cat.categories[0]) == (
        137,
        128,
        "squamous",
    )
    assert leukemia.groupby("trt").weeks.sum().tolist() == [182, 359]
