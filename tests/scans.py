"""Reading a scan on the driver with the code that executors run, without the time that a job takes."""

import pyarrow as pa


def read(scan, names=None):
    names = scan.schema.names if names is None else names
    reader = scan.reader.only(names)
    schema = pa.schema([(name, reader.columns.types[name].arrow) for name in names])
    batches = [batch for task in range(reader.tasks) for batch in reader.read(task)]
    return pa.Table.from_batches(batches).rename_columns(names) if batches else schema.empty_table()


def values(scan, name="v"):
    return sorted(read(scan, [name])[name].to_pylist(), key=lambda value: (value is None, value))


def assert_same_rows(found, expected):
    """In any order. `expected` may spell its types in Arrow's other ways."""
    expected = pa.table({field.name: expected[field.name].cast(field.type) for field in found.schema})
    assert sorted(map(repr, found.to_pylist())) == sorted(map(repr, expected.to_pylist()))
