"""Reading a scan on the driver with the code that executors run, without the time that a job takes."""

import pyarrow as pa


def read(scan, names=None):
    names = scan.schema.names if names is None else names
    reader = scan.reader.only(names)
    schema = pa.schema([(name, reader.columns.types[name].arrow) for name in names])
    batches = [batch for task in range(reader.tasks) for batch in reader.read(task)]
    return pa.Table.from_batches(batches).rename_columns(names) if batches else schema.empty_table()
