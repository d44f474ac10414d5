"""Whether `recall=` delivers, and how near it comes to the best speed."""
