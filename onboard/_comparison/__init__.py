"""Whether two runs, recordings or files of vectors agree, stage by stage."""
