"""One file for each method. Internal: import the estimators from `rare_is`."""
