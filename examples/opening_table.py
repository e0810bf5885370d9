"""The trend of the paper's opening table: as two directions close up, the error grows as eps/θ."""
