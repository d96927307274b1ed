"""Light curves of a run for a distant observer."""
