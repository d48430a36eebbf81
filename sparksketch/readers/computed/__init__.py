"""Columns that a scan computes, from SQL text with Spark's meaning or from a PyArrow expression with Arrow's."""
