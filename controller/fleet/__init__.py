"""Who is there, what each holds, and the next safe step. No I/O."""
