"""The public classes. Pickles name these modules, so a class never moves."""
