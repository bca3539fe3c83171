"""Stage one: which frames there are, how each is reduced, and when it was taken."""
