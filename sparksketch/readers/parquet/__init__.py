"""Reading Parquet with PyArrow so that it gives what `spark.read.parquet` gives. Nothing here knows Spark."""
