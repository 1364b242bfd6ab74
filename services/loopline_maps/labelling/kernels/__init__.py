"""The hot loops of labelling. They allocate nothing, which keeps their compilation short."""
