"""What lies behind `PairwiseGPR`: Kontar, Raskutti and Zhou's method on batches of pairs."""
