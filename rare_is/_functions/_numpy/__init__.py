"""Runs functions written in numpy on tensors, so that autograd and the compiler see them."""
