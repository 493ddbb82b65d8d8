"""Turns down the bands in which echo is left, as judged by a small recurrent network."""
