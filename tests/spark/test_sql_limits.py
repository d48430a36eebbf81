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
        "SELECT sketch_n(s), n FROM (SELECT k, sketch_agg(v) AS s FROM t GROUP BY k)"
        " JOIN (SELECT k, count(*) AS n FROM t GROUP BY k) USING (k)",
        [(4, 4), (5, 5)],
    ),
    "`PIVOT`": (
        "SELECT * FROM t PIVOT (sketch_agg(v) FOR k IN (0, 1))",
        "SELECT sketch_n(a), sketch_n(b) FROM (SELECT k, sketch_agg(v) AS s FROM t GROUP BY k)"
        " PIVOT (first(s) FOR k IN (0 AS a, 1 AS b))",
        [(5, 4)],
    ),
    "`FILTER": (
        "SELECT sketch_agg(v) FILTER (WHERE k = 1) FROM t",
        "SELECT sketch_n(sketch_agg(if(k = 1, v, NULL))) FROM t",
        [(4,)],
    ),
    "`DISTINCT`": (
        "SELECT sketch_agg(DISTINCT k) FROM t",
        "SELECT sketch_n(sketch_agg(k)) FROM (SELECT DISTINCT k FROM t)",
        [(2,)],
    ),
    "in a subquery": (
        "SELECT sketch_quantile((SELECT sketch_agg(id) FROM range(9)), 0.5)",
        "SELECT (SELECT sketch_quantile(sketch_agg(id), 0.5) FROM range(9))",
        [(4,)],
    ),
    "in one of two": (
        None,  # only some releases of Spark fail
        "SELECT sketch_max(sketch_agg(v)) FROM t GROUP BY 'all'"
        " UNION ALL SELECT sketch_min(sketch_agg(v)) FROM t GROUP BY 'all'",
        [(0,), (8,)],
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_the_forms_that_the_manual_gives_work(spark, place):
    refused, working, expected = PLACES[place]
    spark.range(9).selectExpr("id % 2 AS k", "id + 0.5d - 0.5d AS v").createOrReplaceTempView("t")
    assert f"\n| {place}" in MANUAL
    if "NULL" in working and spark.version < "4.1":
        working = working.replace("v, NULL", "v + 0.5d, NULL")  # whole numbers beside a NULL are refused there
    assert rows(spark.sql(working)) == expected
    if refused:
        with pytest.raises(
            Exception, match=re.compile("pandas|python|sketch_agg|aggregate|NullPointer", re.IGNORECASE)
        ):
            spark.sql(refused).collect()
