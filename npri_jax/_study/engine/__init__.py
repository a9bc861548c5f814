"""Drawing a study's replicates, and summing what they give."""
