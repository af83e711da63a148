def shoot(job, start, sizes): return None
