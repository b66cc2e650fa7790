"""From a Model to a Plan: the choice of method, and all the work that can be done offline."""
