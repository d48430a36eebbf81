"""A program for Spark 3.5 with Iceberg's own jar. It writes tables, and what Spark reads in each snapshot."""

import sys
from pathlib import Path

import snowpark_connect_deps_iceberg
from pyspark.sql import SparkSession

folder = Path(sys.argv[1])
jar = next(Path(snowpark_connect_deps_iceberg.__path__[0]).glob("jars/iceberg-spark-runtime-3.5_2.12*"))
settings = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.extraClassPath": str(jar),
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.warehouse.dir": str(folder / "unused"),
    "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
    "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
    "spark.sql.catalog.ice.type": "hadoop",
    "spark.sql.catalog.ice.warehouse": f"file:{folder}",
}
spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
ON_READ = "'write.delete.mode'='merge-on-read', 'write.update.mode'='merge-on-read'"
WHEN = "timestamp_seconds(id * 20000 - 100000)"
TABLES = {
    "evolved": [
        "CREATE TABLE {} (id int, a string, b string, f float, d decimal(5,2), s struct<x: int, y: string>) "
        "USING iceberg",
        "INSERT INTO {} SELECT id, 'a' || id, 'b', id / 3, id / 7, if(id = 2, NULL, (id, 'y')) FROM range(10)",
        "ALTER TABLE {} RENAME COLUMN a TO renamed",
        "ALTER TABLE {} RENAME COLUMN s.x TO z",
        "ALTER TABLE {} DROP COLUMNS b, s.y",
        "ALTER TABLE {} ADD COLUMNS b string, a int, s.y string",
        "ALTER TABLE {} ALTER COLUMN id TYPE bigint",
        "ALTER TABLE {} ALTER COLUMN s.z TYPE bigint",
        "ALTER TABLE {} ALTER COLUMN f TYPE double",
        "ALTER TABLE {} ALTER COLUMN d TYPE decimal(25,2)",
        "INSERT INTO {} SELECT id, 'r', id / 3, id / 7, (id, 'new'), 'again', 1 FROM range(5000000000, 5000000005)",
        "ALTER TABLE {} RENAME COLUMN f TO last",
    ],
    "repartitioned": [
        "CREATE TABLE {} (id int, p string, ts timestamp, gone int) USING iceberg PARTITIONED BY (p, gone)",
        f"INSERT INTO {{}} SELECT id, array('a/b é%41', NULL)[int(id % 2)], {WHEN}, 1 FROM range(10)",
        "ALTER TABLE {} REPLACE PARTITION FIELD p WITH days(ts)",
        "ALTER TABLE {} REPLACE PARTITION FIELD gone WITH bucket(2, id)",
        f"INSERT INTO {{}} SELECT id, 'c', {WHEN}, 2 FROM range(20)",
        "ALTER TABLE {} ALTER COLUMN id TYPE bigint",
    ],
    **{
        name: [
            "CREATE TABLE {} (id bigint, p int, at timestamp_ntz) USING iceberg PARTITIONED BY (p) "
            f"TBLPROPERTIES ({ON_READ}, {properties}, 'write.parquet.row-group-size-bytes'='1000')",
            "INSERT INTO {} SELECT id, id % 2, timestamp_ntz'1500-01-01' FROM range(3000)",
            "DELETE FROM {} WHERE id % 7 = 0",
            "UPDATE {} SET id = -id WHERE id % 10 = 3",
        ]
        for name, properties in {"positions": "'format-version'='2'", "vectors": "'format-version'='3'"}.items()
    },
    "orc": [
        "CREATE TABLE {} (id bigint) USING iceberg TBLPROPERTIES ('write.format.default'='orc')",
        "INSERT INTO {} VALUES (1)",
    ],
}
for name, statements in TABLES.items():
    table = f"ice.db.{name}"
    for statement in statements:
        spark.sql(statement.format(table))
    snapshots = [row[0] for row in spark.sql(f"SELECT snapshot_id FROM {table}.snapshots").collect()]
    for snapshot in ["current", *snapshots]:
        rows = spark.sql(f"SELECT * FROM {table}" + ("" if snapshot == "current" else f" VERSION AS OF {snapshot}"))
        spark.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
        rows.write.parquet(str(folder / "expected" / name / str(snapshot)))
spark.stop()
