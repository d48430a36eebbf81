"""The engine that runs the verbs in this process, on threads, with no JVM and no PySpark."""
