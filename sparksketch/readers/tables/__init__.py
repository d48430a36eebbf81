"""Delta and Iceberg tables. Their libraries say which files and rows are live, and the Parquet reader reads those."""
