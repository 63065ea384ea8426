"""The one owner of what is absorbed: its terms, how they stand to the clusters, and its sweep."""
