"""The verbs' checks and steps need no Spark: here they run on a toy engine over one Arrow table."""

import pyarrow as pa
import pytest

import sparksketch as ss
from sparksketch.plans.aggregation import Inputs
from sparksketch.plans.fields import Field, Names, ResultType


class Toy:
    """The source, its selection and its partials in one."""

    def __init__(self, table):
        self.table, self.unreadable_numbers = table, {}
        self.names = Names(table.column_names, case_sensitive=True)
        self.fields = self.find(table.column_names)

    def find(self, columns):
        return [Field(name, {"int64": "bigint"}.get(kind := str(self.table[name].type), kind)) for name in columns]

    def select(self, keys, values, weight):
        self.inputs, self.table = Inputs(self.find(keys), self.find(values), None), self.table.select([*keys, *values])
        return self

    def result_type(self, dtype, declared):
        return ResultType(dtype.arrow)

    def with_wide_decimals_as_doubles(self):
        return self

    def partials(self, plan):
        self.plan = plan
        return self

    def result(self, finish, outputs):
        local = pa.Table.from_batches(self.plan.map_stage()(self.table.to_batches())).sort_by("c0")
        merged = pa.Table.from_batches(self.plan.merge_stage(1, finish)(local.to_batches()))
        return merged.rename_columns([self.inputs.keys[0].name, *(output.name for output in outputs)]).to_pydict()


def test_verbs_run_on_another_engine(monkeypatch):
    monkeypatch.setattr("sparksketch.verbs.aggregating.source_of", Toy)
    table = pa.table({"k": ["a", "b", "a", "a"], "v": [3, 9, 1, 2]})
    assert ss.quantiles(table, "v", 0.5, "k") == {"k": ["a", "b"], "p50": [2, 9]}
    assert ss.describe(table, by="k")["count"] == [3, 1]
    assert [ss.from_bytes(stored).max for stored in ss.build(table, "v", "k")["v_sketch"]] == [3, 9]
    with pytest.raises(ss.SketchError, match=r"'k'.*numbers only"):
        ss.build(table, "k", "v", ss.TDigest())
