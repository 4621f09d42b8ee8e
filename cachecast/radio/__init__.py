"""One delivery, from five parts: receiver caches, fading, a precoder, the air and a code."""
