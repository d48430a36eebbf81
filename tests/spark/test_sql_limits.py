"""The manual's table of places where Spark refuses a Python aggregate, and of forms that work there."""

import re
from pathlib import Path

import pytest
from frames import rows

MANUAL = (Path(__file__).parents[2] / "docs" / "sql.md").read_text()
# For each row of the table, by its first words: what Spark refuses, the form that works, and its result.
PLACES = {
    "beside": (
        "SELECT sketch_n(sketch_agg(v)), count(*) FROM t",
        "SELECT sketch_n(sketch_of(collect_list(v))), count(*) FROM t GROUP BY k"
        " HAVING sketch_max(sketch_of(collect_list(v))) > avg(v)",
        [(4, 4), (5, 5)],
    ),
    "`PIVOT`": (
        "SELECT * FROM t PIVOT (sketch_agg(v) FOR k IN (0, 1))",
        "SELECT sketch_n(sketch_of(a)), sketch_n(sketch_of(b))"
        " FROM t PIVOT (collect_list(v) FOR k IN (0 AS a, 1 AS b))",
        [(5, 4)],
    ),
    "`FILTER": (
        "SELECT sketch_agg(v) FILTER (WHERE k = 1) FROM t",
        "SELECT sketch_n(sketch_of(collect_list(v) FILTER (WHERE k = 1))) FROM t",
        [(4,)],
    ),
    "`DISTINCT`": (
        "SELECT sketch_agg(DISTINCT k) FROM t",
        "SELECT sketch_n(sketch_of(collect_list(DISTINCT k))) FROM t",
        [(2,)],
    ),
    "in a subquery": (
        "SELECT sketch_quantile((SELECT sketch_agg(id) FROM range(9)), 0.5)",
        "SELECT (SELECT sketch_quantile(sketch_of(collect_list(id)), 0.5) FROM range(9))",
        [(4,)],
    ),
    "in one of two": (
        None,  # only some releases of Spark fail
        "SELECT sketch_max(sketch_of(collect_list(v))) FROM t"
        " UNION ALL SELECT sketch_min(sketch_of(collect_list(v))) FROM t",
        [(0,), (8,)],
    ),
    "over no rows": (
        None,  # it gives no row
        "SELECT sketch_n(sketch_of(collect_list(v))), sketch_merge(collect_list(binary(string(v)))) FROM t WHERE k > 1",
        [(0, None)],
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_the_forms_that_the_manual_gives_work(spark, place):
    refused, working, expected = PLACES[place]
    spark.range(9).selectExpr("id % 2 AS k", "id + 0.5d - 0.5d AS v").createOrReplaceTempView("t")
    assert f"\n| {place}" in MANUAL
    assert rows(spark.sql(working)) == expected
    if refused:
        with pytest.raises(
            Exception, match=re.compile("pandas|python|sketch_agg|aggregate|NullPointer", re.IGNORECASE)
        ):
            spark.sql(refused).collect()
