def choose_alpha(*a): pass
