"""A sparse wavefront predictor from open-loop slopes, after Cerqueira's thesis."""
