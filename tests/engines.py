"""The two engines behind one face: Arrow tables go in, and plain rows come out."""

import uuid

import pyarrow as pa
import pyarrow.parquet as pq

import sparksketch as ss


class InProcess:
    spark = None

    def __init__(self, folder):
        self._folder = folder

    def frame(self, columns):
        return pa.table(columns)

    def scan(self, columns):
        return ss.scan_parquet(self.spark, self._files(columns))

    def table(self, result):
        return result

    def rows(self, result):
        """In an order that does not depend on the engine. NaN is spelled out, so that it equals itself."""
        columns = (column.to_pylist() for column in self.table(result).columns)
        return sorted((tuple("NaN" if v != v else v for v in row) for row in zip(*columns, strict=True)), key=repr)

    def _files(self, columns):
        table, folder = pa.table(columns), self._folder / uuid.uuid4().hex
        folder.mkdir()
        for number, part in enumerate([table[: len(table) * 3 // 4], table[len(table) * 3 // 4 :]]):
            pq.write_table(part, folder / f"{number}.parquet")
        return str(folder)


class OnSpark(InProcess):
    def __init__(self, folder, spark):
        super().__init__(folder)
        self.spark = spark

    def frame(self, columns):
        return self.spark.read.parquet(self._files(columns))

    def table(self, result):
        from sparksketch.spark.packing import fetch_table

        table = fetch_table(result)
        return pa.table([[]] * len(result.columns), result.columns) if table is None else table
