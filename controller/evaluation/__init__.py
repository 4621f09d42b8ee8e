"""Many rounds: drawing requests, mean times, baselines, gains and advice."""
