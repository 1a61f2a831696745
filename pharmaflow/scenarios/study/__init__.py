"""Many runs of one case: planning them, running them anywhere, saving them and summing them up."""
