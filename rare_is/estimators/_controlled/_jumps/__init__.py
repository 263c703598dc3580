"""The Gauss-Newton fit of the rates of a jump process."""
