"""The three scans and the command line, against an S3 server on 127.0.0.1."""

import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from scans import values

import sparksketch as ss
from sparksketch.cli import main

boto3 = pytest.importorskip("boto3")
moto = pytest.importorskip("moto")
server = pytest.importorskip("moto.server")
deltalake = pytest.importorskip("deltalake")
sql = pytest.importorskip("pyiceberg.catalog.sql")
pytestmark = pytest.mark.slow

KEY, SECRET, REGION = "key", "secret", "us-east-1"
MANY = 1005  # a page of a listing has 1,000
ROWS = pa.table({"p": ["a b", "é/%41+", "é/%41+"], "v": [1, 2, 3]})
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # before Spark starts, whose workers inherit it


class Store:
    def __init__(self, port):
        self.endpoint = f"http://127.0.0.1:{port}"
        self.client = boto3.client(
            "s3", REGION, endpoint_url=self.endpoint, aws_access_key_id=KEY, aws_secret_access_key=SECRET
        )
        self.system = fs.S3FileSystem(access_key=KEY, secret_key=SECRET, region=REGION, endpoint_override=self.endpoint)
        self.for_delta = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_REGION": REGION}
        self.for_delta |= {"AWS_ENDPOINT_URL": self.endpoint, "AWS_ALLOW_HTTP": "true"}
        self.for_iceberg = {"s3.access-key-id": KEY, "s3.secret-access-key": SECRET, "s3.region": REGION}
        self.for_iceberg |= {"s3.endpoint": self.endpoint}
        self._options = f"region={REGION}&scheme=http&endpoint_override=127.0.0.1:{port}"

    def uri(self, path):
        return f"s3://{KEY}:{SECRET}@{path}?{self._options}"

    def put(self, bucket, objects):
        """Straight into the server's memory, as a thousand requests take long."""
        for key, content in objects.items():
            moto.s3.models.s3_backends[moto.core.DEFAULT_ACCOUNT_ID]["aws"].put_object(bucket, key, content)


@pytest.fixture(scope="module")
def store():
    running = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    running.start()
    found = Store(running.get_host_and_port()[1])
    for bucket in ("parquet", "delta", "iceberg", "results"):
        found.client.create_bucket(Bucket=bucket)
    yield found
    running.stop()


def parquet_bytes(rows):
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink)
    return sink.getvalue().to_pybytes()


def built_by_the_command_line(store, source, output):
    assert main(["build", store.uri(source), "--column", "v", "--output", store.uri(output)]) == 0
    return ss.from_bytes(pq.read_table(output, filesystem=store.system)["v_sketch"][0].as_py())


def test_parquet_past_one_page_of_a_listing(spark, store):
    store.put("parquet", {f"t/p={v // 10}/{v}.parquet": parquet_bytes(pa.table({"v": [v]})) for v in range(MANY)})
    assert ss.scan_parquet(None, store.uri("parquet/t")).num_files == MANY
    last = ss.scan_parquet(spark, "s3://parquet/t", "p >= 99", filesystem=store.system)  # p=99 is listed last
    found = ss.collect(last, "v")
    assert (found.n, found.quantile(1.0)) == (15, MANY - 1)


def test_delta_whose_log_is_past_one_page(spark, store):
    path, options = "s3://delta/my table", store.for_delta
    deltalake.write_deltalake(path, ROWS, partition_by=["p"], storage_options=options)
    # These come before the second commit in a listing.
    store.put("delta", {f"my table/_delta_log/{0:020}.tmp{n}": b"" for n in range(MANY)})
    deltalake.DeltaTable(path, storage_options=options).delete("v = 3")
    assert ss.collect(ss.scan_delta(spark, path, storage_options=options), "v").n == 2
    by_the_library = ss.scan_delta(spark, path, storage_options=options | {"timeout": "20s"})
    assert by_the_library.reader.system.s3 is None and ss.collect(by_the_library, "v").n == 2
    assert values(ss.scan_delta(None, store.uri("delta/my table"), "p != 'a b'", version=0)) == [2, 3]
    assert built_by_the_command_line(store, "delta/my table", "delta/out.parquet").n == 2
    scan = ss.scan_delta(None, path, timestamp="2100-01-01", storage_options=options)
    assert values(scan, "p") == ["a b", "é/%41+"]
    with pytest.raises(ss.SketchError, match="before the first commit"):
        ss.scan_delta(None, path, timestamp="2000-01-01", storage_options=options)
    store.system.delete_file(scan.reader.paths[0].as_py().removeprefix("s3://"))
    with pytest.raises(ss.SketchError, match=r"\.parquet"):
        values(scan)


def test_iceberg_whose_metadata_is_past_one_page(spark, store):
    catalog = sql.SqlCatalog("test", uri="sqlite:///:memory:", warehouse="s3://iceberg", **store.for_iceberg)
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", ROWS.schema)
    table.update_spec().add_identity("p").commit()
    table.append(ROWS)
    store.put("iceberg", {f"db/t/metadata/00000-{n}.avro": b"" for n in range(MANY)})
    assert ss.collect(ss.scan_iceberg(spark, table), "v").n == 3
    assert values(ss.scan_iceberg(None, table.metadata_location, storage_options=store.for_iceberg)) == [1, 2, 3]
    assert values(ss.scan_iceberg(None, store.uri("iceberg/db/t"), "p != 'a b'")) == [2, 3]
    assert built_by_the_command_line(store, "iceberg/db/t", "iceberg/out.parquet").n == 3
    catalog.close()


def test_the_command_line_writes_its_output(spark, store):
    store.put("results", {"in/a.parquet": parquet_bytes(ROWS)})
    command = ["build", store.uri("results/in"), "--column", "v", "--output", store.uri("results/out.parquet")]
    assert main(command, spark=spark) == 0
    (sketch,) = pq.read_table("results/out.parquet", filesystem=store.system)["v_sketch"].to_pylist()
    assert ss.from_bytes(sketch).n == 3
    assert main(command, spark=spark) == 1
    assert main([*command, "--overwrite"], spark=spark) == 0
    keys = [entry["Key"] for entry in store.client.list_objects_v2(Bucket="results")["Contents"]]
    assert keys == ["in/a.parquet", "out.parquet"]
