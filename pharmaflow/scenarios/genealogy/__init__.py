"""Material traceability: the lots of raw material in each batch of product."""
