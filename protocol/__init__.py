"""What the controller and the agents agree on. Internal: import `cachecast` instead."""
