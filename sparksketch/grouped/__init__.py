"""Many sketches at once over Arrow arrays: grouping, building, merging and querying. Nothing here knows Spark."""
