"""The pipeline, its samples and the judgement of them."""
