"""CSV and JSON Lines, read without Spark: lines, then cells of text, then typed columns in a Parquet file."""
