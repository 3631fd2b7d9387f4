"""Reading inputs and writing derivatives."""
