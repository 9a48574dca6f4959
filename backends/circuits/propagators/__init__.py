"""Methods whose gates are made for one initial state and a few times, and repeat no step."""
