"""Reading and checking measurements, doses and times."""
