DiffusionEngine = None
