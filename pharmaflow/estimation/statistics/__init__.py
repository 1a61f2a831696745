"""The uncertainty of estimates, for tracer, campaign, law and plant fits alike."""
