"""The recommended method: Gauss-Newton steps on the weights, from an eased problem inwards."""
