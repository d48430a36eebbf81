"""Array routines that the families share. They know nothing of item types, bytes or any one family."""
