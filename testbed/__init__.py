"""Problems with known answers, and ways to score results. The tests and bench/ both use them."""
